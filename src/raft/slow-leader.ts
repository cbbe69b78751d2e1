import type { Raft } from './core/raft.js';
import type { Peers } from './transport/peers.js';
import type { Knock } from './types.js';

const KNOCK_AFTER_TICKS = 4;
const MOST_EXCUSED_TICKS = 50;

/**
 * Tells a slow leader from a dead one. The kernel of a starved or paused process still accepts connections, and a
 * host without power does not. While the leader's port accepts, its silence is excused, for a while.
 */
export class SlowLeaderDetector {
  #excusedTicks = 0;
  #knocking = false;

  constructor(
    private readonly core: Raft,
    private readonly peers: Peers,
    private readonly knock: Knock | undefined,
  ) {}

  heardLeader(): void {
    this.#excusedTicks = 0;
  }

  tick(): void {
    const { core, knock } = this;
    const { leaderId } = core;
    const link = this.peers.get(leaderId);
    if (!knock || this.#knocking || core.idleTicks < KNOCK_AFTER_TICKS) return;
    // A process that answers pings but sends no heartbeats is not slow: it has stopped leading.
    if (link?.implementation !== 'starling' || !link.silent || this.#excusedTicks >= MOST_EXCUSED_TICKS) return;
    this.#knocking = true;
    void knock(link.provenAddress)
      .catch(() => false)
      .then((accepted) => {
        this.#knocking = false;
        if (!accepted || core.leaderId !== leaderId) return;
        this.#excusedTicks += core.idleTicks;
        core.idleTicks = 0;
      });
  }
}
