// Which manager to try next.
import type { WeightedPeer } from '../../api/swarmkit.js';
import type { Random } from '../../runtime/random.js';

export interface ManagerSources {
  /** Addresses known from elsewhere: the join address, or those saved by an earlier run. */
  managers(): readonly string[];
  /** On a manager, its own address, which is tried first. */
  localManager?(): string | undefined;
}

/** Tries every manager once, in a random order, before it tries any twice. */
export class ManagerPicker {
  #listed: readonly string[] = [];
  readonly #failed = new Set<string>();

  constructor(
    private readonly random: Random,
    private readonly sources: ManagerSources,
  ) {}

  /** An entry without weight is there only as a seed for stock workers' gossip. */
  learn(peers: readonly WeightedPeer[]): void {
    const addresses = peers.flatMap(({ peer, weight }) => (peer?.addr && weight > 0 ? [peer.addr] : []));
    if (addresses.length > 0) this.#listed = addresses;
  }

  pick(): string | undefined {
    const local = this.sources.localManager?.();
    const all = [...new Set([...(local ? [local] : []), ...this.#listed, ...this.sources.managers()])];
    if (all.every((address) => this.#failed.has(address))) this.#failed.clear();
    if (local && !this.#failed.has(local)) return local;
    const untried = all.filter((address) => !this.#failed.has(address));
    return untried[Math.floor(this.random.fraction() * untried.length)];
  }

  failed(address: string): void {
    this.#failed.add(address);
  }

  succeeded(): void {
    this.#failed.clear();
  }
}
