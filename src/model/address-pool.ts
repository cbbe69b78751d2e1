// The addresses of one overlay network: which are held, and which to hand out next.

import type { Network } from '../api/swarmkit.js';
import { contains, type Family, formatIp, formatSubnet, type Ip, parseAddress } from './ip.js';
import { hostBounds, type Subnet, subnetsOf } from './subnets.js';

export class SubnetPool {
  /** Counted, since a stock leader may have given one address twice. */
  readonly #holders = new Map<bigint, number>();
  #heldInRange = 0;
  #last: bigint;

  constructor(readonly subnet: Subnet) {
    this.#last = subnet.to;
  }

  get held(): number {
    return this.#holders.size;
  }

  get free(): number {
    return Math.max(0, Number(this.subnet.to - this.subnet.from + 1n) - this.#heldInRange);
  }

  isHeld(value: bigint): boolean {
    return this.#holders.has(value);
  }

  count(value: bigint, delta: 1 | -1): void {
    const before = this.#holders.get(value) ?? 0;
    if (before + delta > 0) this.#holders.set(value, before + delta);
    else this.#holders.delete(value);
    const inRange = this.subnet.from <= value && value <= this.subnet.to;
    if (inRange) this.#heldInRange += Number(before + delta > 0) - Number(before > 0);
  }

  /** Goes round the range, so that an address rests as long as it can before it has a new owner. */
  next(): bigint {
    do this.#last = this.#last >= this.subnet.to ? this.subnet.from : this.#last + 1n;
    while (this.#holders.has(this.#last));
    return this.#last;
  }
}

/** Handing out an address does not hold it: `count` does, once the store has it. */
export class AddressPool {
  readonly subnets: readonly SubnetPool[];
  readonly families: readonly Family[];

  constructor(network: Network) {
    const subnets = subnetsOf(network);
    this.subnets = subnets.map((subnet) => new SubnetPool(subnet));
    this.families = ([4, 6] as const).filter((family) => subnets.some(({ cidr }) => cidr.family === family));
    for (const { reserved } of subnets) this.count(reserved, 1);
  }

  count(addresses: readonly string[], delta: 1 | -1): void {
    for (const address of addresses) {
      const ip = parseAddress(address);
      if (ip) this.#around(ip)?.count(ip.value, delta);
    }
  }

  /** Names the subnets of a family that has fewer than `needed` addresses left. */
  shortOf(needed: number, families: readonly Family[] = this.families): string | undefined {
    for (const family of families) {
      const pools = this.#of(family);
      if (pools.reduce((sum, { free }) => sum + free, 0) >= needed) continue;
      const names = pools.map(({ subnet }) => formatSubnet(subnet.cidr)).join(', ');
      return pools.length > 1 ? `subnets ${names} are full` : `subnet ${names} is full`;
    }
    return undefined;
  }

  /** In CIDR form. The family must have an address left. */
  next(family: Family): string {
    const pool = this.#of(family).find(({ free }) => free > 0) as SubnetPool;
    return `${formatIp({ family, value: pool.next() })}/${pool.subnet.cidr.prefix}`;
  }

  whyNot(ip: Ip): string | undefined {
    const pool = this.#around(ip);
    if (!pool) return 'is in none of its subnets';
    const [lowest, highest] = hostBounds(pool.subnet.cidr);
    if (ip.value < lowest || ip.value > highest) return 'is not a host address';
    return pool.isHeld(ip.value) ? 'is already in use' : undefined;
  }

  /** In CIDR form. The address must be in one of the subnets. */
  withPrefix(ip: Ip): string {
    return `${formatIp(ip)}/${this.#around(ip)?.subnet.cidr.prefix}`;
  }

  #of(family: Family): SubnetPool[] {
    return this.subnets.filter(({ subnet }) => subnet.cidr.family === family);
  }

  #around(ip: Ip): SubnetPool | undefined {
    return this.subnets.find(({ subnet }) => contains(subnet.cidr, ip));
  }
}
