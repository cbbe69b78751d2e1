import type { Dialer } from '../../api/calls.js';
import type { Member } from '../../api/replication.js';
import { RaftDefinition } from '../../api/swarmkit.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { KnownPeer } from '../storage/manifest.js';
import { Link, type LinkEvents } from './link.js';

const RESOLVE_TIMEOUT_MS = 2000;

export interface PeersOptions {
  readonly runtime: Runtime;
  readonly dial: Dialer;
  readonly raftId: string;
  readonly address: string;
  readonly events: LinkEvents;
  readonly signal: AbortSignal;
}

/** A link to every other member, and to any manager that is in the quorum but not yet in our part of the log. */
export class Peers {
  readonly #links = new Map<string, Link>();
  readonly #resolving = new Set<string>();

  constructor(private readonly options: PeersOptions) {}

  get(raftId: string): Link | undefined {
    return this.#links.get(raftId);
  }

  all(): Link[] {
    return [...this.#links.values()];
  }

  /** What is worth keeping across a restart. */
  known(): KnownPeer[] {
    return [...this.#links].map(([raftId, link]) => ({
      raftId,
      address: link.provenAddress,
      implementation: link.implementation,
      ...(link.splitOff && { splitOff: true }),
    }));
  }

  /** Opens a link, or gives the one there is another address to try. */
  meet(raftId: string, address: string, implementation: Member['implementation'] = 'unknown'): Link | undefined {
    const { options } = this;
    if (raftId === options.raftId) return undefined;
    let link = this.#links.get(raftId);
    if (link) {
      link.suggest(address);
    } else {
      const greeting = { from: options.raftId, to: raftId, address: options.address };
      link = new Link({ ...options, greeting }, address, implementation);
      this.#links.set(raftId, link);
      options.events.changed();
    }
    return link;
  }

  forget(isGone: (raftId: string) => boolean): void {
    for (const [raftId, link] of this.#links) {
      if (!isGone(raftId)) continue;
      link.close();
      this.#links.delete(raftId);
    }
  }

  /** Asks the others where a sender is that joined while we were away. */
  async resolve(raftId: string): Promise<void> {
    if (this.#resolving.has(raftId)) return;
    this.#resolving.add(raftId);
    const options = { timeoutMs: RESOLVE_TIMEOUT_MS, signal: this.options.signal };
    for (const { channel } of this.all()) {
      const answer = await channel
        ?.client(RaftDefinition)
        .resolveAddress({ raftId }, options)
        .catch(() => undefined);
      if (!answer) continue;
      this.meet(raftId, answer.addr);
      break;
    }
    this.#resolving.delete(raftId);
  }
}
