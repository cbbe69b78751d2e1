// The subnets of overlay networks: reading them, and choosing them for a new network.
import { createHash } from 'node:crypto';
import { invalidArgument, resourceExhausted } from '../api/errors.js';
import { nameOf } from '../api/objects.js';
import { type Cluster, IPAMConfig, IPAMConfig_AddressFamily, type Network } from '../api/swarmkit.js';
import { DEFAULT_ADDRESS_POOL, DEFAULT_SUBNET_SIZE } from './defaults.js';
import { BITS, type Cidr, cidrOf, formatIp, formatSubnet, overlaps, parseCidr, parseIp } from './ip.js';
import { isOverlay } from './networks.js';

export interface Subnet {
  readonly cidr: Cidr;
  /** Empty until the network is allocated, unless the user chose one. */
  readonly gateway: string;
  /** The addresses that are handed out unasked lie between these two. */
  readonly from: bigint;
  readonly to: bigint;
  /** The gateway, and the addresses that the user set aside. */
  readonly reserved: readonly string[];
}

/** The first and last address that a host may have. IPv6 has no broadcast address. */
export function hostBounds({ family, first, last }: Cidr): [bigint, bigint] {
  return [first + 1n, family === 4 ? last - 1n : last];
}

export function subnetOf(config: IPAMConfig): Subnet | undefined {
  const cidr = parseCidr(config.subnet);
  if (!cidr) return undefined;
  const range = [parseCidr(config.range)].find((inner) => inner && inner.prefix >= cidr.prefix) ?? cidr;
  const [lowest, highest] = hostBounds(cidr);
  const canonical = (text: string): string[] => [parseIp(text)].flatMap((ip) => (ip ? formatIp(ip) : []));
  return {
    cidr,
    gateway: canonical(config.gateway)[0] ?? '',
    from: range.first === cidr.first ? lowest : range.first,
    to: range.last === cidr.last ? highest : range.last,
    reserved: [...new Set([config.gateway, ...Object.values(config.reserved)].flatMap(canonical))],
  };
}

/** As allocated, or else as asked for. */
export function subnetsOf(network: Network): Subnet[] {
  return (network.ipam ?? network.spec?.ipam)?.configs.flatMap((config) => subnetOf(config) ?? []) ?? [];
}

function firstFree(pool: Cidr, prefix: number, taken: readonly Cidr[]): Cidr | undefined {
  const size = 1n << BigInt(BITS[pool.family] - prefix);
  let start = pool.first;
  for (const other of taken.filter((cidr) => overlaps(cidr, pool)).sort((a, b) => (a.first < b.first ? -1 : 1))) {
    if (start + size <= other.first) break;
    if (other.last >= start) start = (other.last / size + 1n) * size;
  }
  return start + size - 1n <= pool.last ? cidrOf({ family: pool.family, value: start }, prefix) : undefined;
}

function fromDefaultPools(cluster: Cluster | undefined, taken: readonly Cidr[]): Cidr {
  const pools = cluster?.defaultAddressPool.length ? cluster.defaultAddressPool : DEFAULT_ADDRESS_POOL;
  const prefix = cluster?.subnetSize || DEFAULT_SUBNET_SIZE;
  for (const pool of pools.flatMap((text) => parseCidr(text) ?? [])) {
    const free = pool.family === 4 && prefix <= 30 && firstFree(pool, Math.max(prefix, pool.prefix), taken);
    if (free) return free;
  }
  throw resourceExhausted(
    `no /${prefix} subnet is left in the default address pool (${pools.join(', ')}): remove a network, or give a subnet`,
  );
}

/** A unique local /64, as RFC 4193 makes them. */
function uniqueLocal(networkId: string): Cidr {
  const globalId = BigInt(`0x${createHash('sha256').update(networkId).digest('hex').slice(0, 10)}`);
  return cidrOf({ family: 6, value: ((0xfdn << 40n) | globalId) << 80n }, 64);
}

/** Gives each of a new overlay's subnets with its gateway. Throws if one is taken, or none is left. */
export function planSubnets(network: Network, all: readonly Network[], cluster: Cluster | undefined): IPAMConfig[] {
  const others = all
    .filter((other) => other.id !== network.id && isOverlay(other))
    .flatMap((other) => subnetsOf(other).map(({ cidr }) => ({ cidr, other })));
  const asked = subnetsOf(network).map(({ cidr }) => cidr);
  for (const cidr of asked) {
    const clash = others.find((used) => used.other.driverState && overlaps(used.cidr, cidr));
    if (!clash) continue;
    const cause = `${formatSubnet(cidr)} overlaps ${formatSubnet(clash.cidr)} of network ${nameOf(clash.other)}`;
    throw invalidArgument(`Pool overlaps with other one on this address space: ${cause}`);
  }
  const configs = (network.spec?.ipam?.configs ?? []).filter(({ subnet }) => parseCidr(subnet));
  const chosen = (cidr: Cidr, family: IPAMConfig_AddressFamily): IPAMConfig =>
    IPAMConfig.fromPartial({ family, subnet: formatSubnet(cidr) });
  if (!asked.some(({ family }) => family === 4)) {
    const taken = others.map(({ cidr }) => cidr);
    configs.unshift(chosen(fromDefaultPools(cluster, taken), IPAMConfig_AddressFamily.IPV4));
  }
  if (network.spec?.ipv6Enabled && !asked.some(({ family }) => family === 6)) {
    configs.push(chosen(uniqueLocal(network.id), IPAMConfig_AddressFamily.IPV6));
  }
  return configs.map((config) => {
    const { cidr, gateway, from, reserved } = subnetOf(config) as Subnet;
    let value = from;
    while (reserved.includes(formatIp({ family: cidr.family, value }))) value++;
    return { ...config, subnet: formatSubnet(cidr), gateway: gateway || formatIp({ family: cidr.family, value }) };
  });
}
