import { driverOf } from '../../api/networks.js';
import { labelsOf, nameOf } from '../../api/objects.js';
import { IPAMConfig_AddressFamily, type Network, RemoveNetworkRequest } from '../../api/swarmkit.js';
import type { Command } from '../command.js';
import type { Context } from '../context.js';
import { commonFilters, inspection, listing } from '../listing.js';
import { find, list } from '../lookup.js';
import { toJson } from '../output/json.js';
import { type Detail, details, section, sortedEntries } from '../output/layout.js';
import type { Line } from '../output/text.js';
import { sortByName } from '../output/units.js';
import { create } from './create.js';

function assignments(indent: string, heading: string, map: Record<string, string> | undefined): Detail[] {
  return section(
    `${indent}${heading}`,
    sortedEntries(map).map(([key, value]) => `${indent}  ${key} = ${value}`),
  );
}

async function page(_: Context, network: Network): Promise<Line[]> {
  const { spec, driverState, ipam } = network;
  const subnets = (ipam?.configs ?? []).flatMap((config): Detail[] => [
    '  IPAM Config:',
    ['    Family', IPAMConfig_AddressFamily[config.family]],
    ['    Subnet', config.subnet],
    ['    Range', config.range],
    ['    Gateway', config.gateway],
    ...assignments('    ', 'Reserved:', config.reserved),
  ]);
  return details([
    ['ID', network.id],
    ['Name', nameOf(network)],
    'Spec:',
    ...assignments('  ', 'Labels:', labelsOf(network)),
    ['  IPv6Enabled', spec?.ipv6Enabled],
    ['  Internal', spec?.internal],
    ['  Attachable', spec?.attachable],
    ['  Ingress', spec?.ingress],
    ['  Config From', spec?.network],
    ...section('Driver:', [['  Name', driverState?.name], ...assignments('  ', 'Options:', driverState?.options)]),
    ...section('IPAM:', [
      ...section('  Driver:', [
        ['    Name', ipam?.driver?.name],
        ...assignments('    ', 'Options:', ipam?.driver?.options),
      ]),
      ...subnets,
    ]),
  ]);
}

export const commands: readonly Command[] = [
  create,
  listing<Network>({
    name: 'ls',
    aliases: ['list'],
    summary: 'List networks',
    examples: ['network ls', 'network ls --filter driver=overlay -q'],
    header: ['ID', 'Name', 'Driver'],
    watches: ['network'],
    filters: {
      ...commonFilters((network: Network) => network),
      driver: (network, value) => driverOf(network) === value,
    },
    read: async (context) => sortByName(await list(context, 'network'), nameOf),
    id: ({ id }) => id,
    cells: (network) => [network.id, nameOf(network), driverOf(network)],
    json: (network) => toJson(network, ['network']),
  }),
  inspection({ kind: 'network', examples: ['network inspect backend'], page }),
  {
    name: 'remove',
    aliases: ['rm'],
    args: '<network...>',
    summary: 'Remove a network that nothing uses',
    examples: ['network rm backend'],
    run: (context, args) =>
      context.forEach(args, async (reference) => {
        const { id } = await find(context, 'network', reference);
        await context.control.removeNetwork(RemoveNetworkRequest.create({ networkId: id }));
        context.print(reference);
      }),
  },
];
