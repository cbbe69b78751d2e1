import { IPAMConfig, IPAMConfig_AddressFamily, NetworkSpec } from '../../api/swarmkit.js';
import { asText, commaList, loosePair, pair, pairList } from '../../compose/notation/values.js';
import { type Cidr, contains, parseAddress, parseCidr } from '../../model/ip.js';
import { OVERLAY } from '../../model/networks.js';
import { networkWarningsOf } from '../../model/spec/warnings.js';
import { type Command, flag } from '../command.js';
import { usageError } from '../errors.js';
import type { Flags } from '../flags.js';
import { editLabels, LABEL_FLAG } from '../labels.js';

function subnet(text: string): [string, Cidr] {
  const cidr = parseCidr(text);
  if (!cidr) throw new Error('expected a subnet such as 10.1.0.0/24');
  return [text, cidr];
}

/** Each gateway, range and reserved address goes with the subnet that it lies in. */
function ipamConfigs(flags: Flags): IPAMConfig[] {
  const subnets = flags.list('subnet', subnet, commaList).map(([text, cidr]) => {
    const family = cidr.family === 4 ? IPAMConfig_AddressFamily.IPV4 : IPAMConfig_AddressFamily.IPV6;
    return { cidr, config: IPAMConfig.create({ family, subnet: text }) };
  });
  const home = (name: string, address: string): IPAMConfig => {
    const ip = parseAddress(address);
    const config = ip && subnets.find(({ cidr }) => contains(cidr, ip))?.config;
    if (!config) throw usageError(`--${name} ${address} is ${ip ? 'in no --subnet' : 'not an address'}`);
    return config;
  };
  for (const [name, key] of [
    ['gateway', 'gateway'],
    ['ip-range', 'range'],
  ] as const) {
    for (const address of flags.list(name, asText, commaList)) {
      const config = home(name, address);
      if (config[key]) throw usageError(`the subnet ${config.subnet} has more than one --${name}`);
      config[key] = address;
    }
  }
  for (const [name, address] of flags.list('aux-address', pair, pairList))
    home('aux-address', address).reserved[name] = address;
  return subnets.map(({ config }) => config);
}

export function networkSpec(name: string, flags: Flags): NetworkSpec {
  const options = (flagName: string): Record<string, string> =>
    Object.fromEntries(flags.list(flagName, loosePair, pairList));
  const configs = ipamConfigs(flags);
  const hasIpamDriver = flags.has('ipam-driver') || flags.has('ipam-opt');
  const ipamDriver = hasIpamDriver
    ? { name: flags.text('ipam-driver') ?? 'default', options: options('ipam-opt') }
    : undefined;
  return NetworkSpec.create({
    annotations: { name, labels: editLabels({}, flags) },
    driverConfig:
      flags.has('driver') || flags.has('opts')
        ? { name: flags.text('driver') ?? OVERLAY, options: options('opts') }
        : undefined,
    ipam: ipamDriver || configs.length > 0 ? { driver: ipamDriver, configs } : undefined,
    ipv6Enabled: flags.on('ipv6'),
    internal: flags.on('internal'),
    attachable: flags.on('attachable'),
    ingress: flags.on('ingress'),
    network: flags.text('config-from'),
  });
}

export const create: Command = {
  name: 'create',
  args: '[name]',
  summary: 'Create a network',
  examples: ['network create backend', 'network create --name edge --subnet 10.20.0.0/24 --attachable'],
  flags: [
    flag('--name <name>', 'its name, if not given as an argument'),
    flag('-d, --driver <driver>', 'its driver (default: overlay)'),
    flag('-o, --opts <key=value>', 'options of the driver', { aliases: ['opt'] }),
    LABEL_FLAG,
    flag('--subnet <cidr>', "its subnets (default: one from the cluster's pool)"),
    flag('--gateway <address>', 'the gateway of a subnet'),
    flag('--ip-range <cidr>', 'the part of a subnet that addresses are taken from'),
    flag('--aux-address <name=address>', 'an address that is never handed out'),
    flag('--ipam-driver <driver>', 'what hands out its addresses'),
    flag('--ipam-opt <key=value>', 'options of that driver'),
    flag('--ipv6', 'give it IPv6 too'),
    flag('--internal', 'allow no traffic to the outside'),
    flag('--attachable', 'let plain containers join'),
    flag('--ingress', 'make it the network of the routing mesh'),
    flag('--config-from <name>', "take each node's settings from its network of this name"),
  ],
  async run(context, [argument], flags) {
    if (argument !== undefined && flags.has('name'))
      throw usageError('give the name once, as an argument or with --name');
    const name = argument ?? flags.text('name');
    if (name === undefined) throw usageError('name the network, as an argument or with --name');
    const { network } = await context.control.createNetwork({ spec: networkSpec(name, flags) });
    for (const warning of networkWarningsOf(network)) context.notice(`Warning: ${warning}`);
    context.print(network?.id ?? '');
  },
};
