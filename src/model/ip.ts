// IP addresses and subnets of both families, as numbers.
import { isIPv4, isIPv6 } from 'node:net';

export type Family = 4 | 6;

export interface Ip {
  readonly family: Family;
  readonly value: bigint;
}

/** An address with a prefix length. `first` and `last` bound the subnet that it lies in. */
export interface Cidr extends Ip {
  readonly prefix: number;
  readonly first: bigint;
  readonly last: bigint;
}

export const BITS = { 4: 32, 6: 128 } as const;

function fromGroups(groups: readonly number[], bits: bigint): bigint {
  return groups.reduce((sum, group) => (sum << bits) | BigInt(group), 0n);
}

function hexGroups(text: string): number[] {
  return (text ? text.split(':') : []).flatMap((group) => {
    if (!group.includes('.')) return [Number.parseInt(group, 16)];
    const value = Number(fromGroups(group.split('.').map(Number), 8n));
    return [value >>> 16, value & 0xffff];
  });
}

export function parseIp(text: string): Ip | undefined {
  if (isIPv4(text)) return { family: 4, value: BigInt(text.split('.').reduce((sum, byte) => sum * 256 + +byte, 0)) };
  if (!isIPv6(text) || text.includes('%')) return undefined;
  const [left = [], right = []] = text.split('::').map(hexGroups);
  const zeros = new Array<number>(8 - left.length - right.length).fill(0);
  return { family: 6, value: fromGroups([...left, ...zeros, ...right], 16n) };
}

export function cidrOf({ family, value }: Ip, prefix: number): Cidr {
  const hostMask = (1n << BigInt(BITS[family] - prefix)) - 1n;
  return { family, value, prefix, first: value & ~hostMask, last: value | hostMask };
}

export function parseCidr(text: string): Cidr | undefined {
  const [, address = '', prefix] = /^([^/]+)\/(0|[1-9]\d{0,2})$/.exec(text) ?? [];
  const ip = parseIp(address);
  return ip && Number(prefix) <= BITS[ip.family] ? cidrOf(ip, Number(prefix)) : undefined;
}

/** Reads an address with or without a prefix length. */
export function parseAddress(text: string): Ip | undefined {
  return text.includes('/') ? parseCidr(text) : parseIp(text);
}

/** IPv6 comes out in the canonical form of RFC 5952. */
export function formatIp({ family, value }: Ip): string {
  if (family === 4) {
    const number = Number(value);
    return `${number >>> 24}.${(number >>> 16) & 255}.${(number >>> 8) & 255}.${number & 255}`;
  }
  const groups = Array.from({ length: 8 }, (_, i) => ((value >> BigInt(112 - 16 * i)) & 0xffffn).toString(16));
  let longest = { start: 0, length: 0 };
  for (let i = 0, length = 0; i < 8; i++) {
    length = groups[i] === '0' ? length + 1 : 0;
    if (length > longest.length) longest = { start: i + 1 - length, length };
  }
  if (longest.length < 2) return groups.join(':');
  return `${groups.slice(0, longest.start).join(':')}::${groups.slice(longest.start + longest.length).join(':')}`;
}

/** The subnet itself, without the host bits. */
export function formatSubnet({ family, first, prefix }: Cidr): string {
  return `${formatIp({ family, value: first })}/${prefix}`;
}

export function contains(subnet: Cidr, ip: Ip): boolean {
  return subnet.family === ip.family && subnet.first <= ip.value && ip.value <= subnet.last;
}

export function overlaps(a: Cidr, b: Cidr): boolean {
  return a.family === b.family && a.first <= b.last && b.first <= a.last;
}

export function withoutPrefix(address: string): string {
  const slash = address.indexOf('/');
  return slash < 0 ? address : address.slice(0, slash);
}

export function familyOf(address: string): Family {
  return address.includes(':') ? 6 : 4;
}
