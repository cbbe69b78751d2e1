import type { Raft } from './core/raft.js';
import type { Peers } from './transport/peers.js';
import type { PortProbe } from './types.js';

const PROBE_AFTER_TICKS = 4;
const MOST_EXCUSED_TICKS = 50;

/**
 * Tells a slow leader from a dead one. The kernel of a starved or paused process still accepts connections, and a
 * host without power does not. While the leader's port accepts, its silence is excused, for a while.
 */
export class SlowLeaderDetector {
  #excusedTicks = 0;
  #probing = false;

  constructor(
    private readonly core: Raft,
    private readonly peers: Peers,
    private readonly probePort: PortProbe | undefined,
  ) {}

  heardLeader(): void {
    this.#excusedTicks = 0;
  }

  tick(): void {
    const { core, probePort } = this;
    const { leaderId } = core;
    const link = this.peers.get(leaderId);
    if (!probePort || this.#probing || core.idleTicks < PROBE_AFTER_TICKS) return;
    // A process that answers pings but sends no heartbeats is not slow: it has stopped leading.
    if (link?.implementation !== 'starling' || !link.silent || this.#excusedTicks >= MOST_EXCUSED_TICKS) return;
    this.#probing = true;
    void probePort(link.provenAddress)
      .catch(() => false)
      .then((accepted) => {
        this.#probing = false;
        if (!accepted || core.leaderId !== leaderId) return;
        this.#excusedTicks += core.idleTicks;
        core.idleTicks = 0;
      });
  }
}
