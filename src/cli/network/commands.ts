import { labelsOf, nameOf } from '../../api/objects.js';
import { IPAMConfig_AddressFamily, type Network, RemoveNetworkRequest } from '../../api/swarmkit.js';
import { type AddressUse, addressUseOf, WITH_ADDRESS_USE } from '../../model/address-use.js';
import { formatSubnet, parseCidr } from '../../model/ip.js';
import { driverOf } from '../../model/networks.js';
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

async function addressUse(context: Context, { id }: Network): Promise<AddressUse[]> {
  const { network } = await context.control.getNetwork({ networkId: id, name: '', appdata: WITH_ADDRESS_USE });
  return network ? addressUseOf(network) : [];
}

/** An IPv6 subnet has more addresses than a number counts exactly. */
const amount = (value: number): string => (Number.isSafeInteger(value) ? String(value) : value.toExponential(1));

function useText(uses: readonly AddressUse[], subnet: string): string | undefined {
  const cidr = parseCidr(subnet);
  const use = cidr && uses.find((each) => each.subnet === formatSubnet(cidr));
  return use && `${amount(use.used)} used, ${amount(use.free)} free`;
}

async function page(context: Context, network: Network): Promise<Line[]> {
  const uses = await addressUse(context, network);
  const { spec, driverState, ipam } = network;
  const subnets = (ipam?.configs ?? []).flatMap((config): Detail[] => [
    '  IPAM Config:',
    ['    Family', IPAMConfig_AddressFamily[config.family]],
    ['    Subnet', config.subnet],
    ['    Range', config.range],
    ['    Gateway', config.gateway],
    ['    Addresses', useText(uses, config.subnet)],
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
  inspection({
    kind: 'network',
    examples: ['network inspect backend'],
    page,
    extra: async (context, network) => ({ addressUse: await addressUse(context, network) }),
  }),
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
