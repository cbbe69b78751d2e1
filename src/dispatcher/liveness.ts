// Decides from heartbeats which nodes are gone. It knows nothing of the store.
import { NodeStatus_State } from '../api/swarmkit.js';
import type { Clock, Timer } from '../runtime/clock.js';

/** These count heartbeat periods. */
const SILENCE_UNTIL_DOWN = 3;
/** After a change of leader, a worker must first notice that its old manager is gone. */
const GRACE_UNTIL_DOWN = 6;
const GRACE_UNTIL_UNKNOWN = 0.5;
const SILENCE_UNTIL_SUSPECT = 1.5;
const BRAKE_STEP = 3;

/** A short period must not shorten the time that agents need to find a new leader. */
const MIN_GRACE_MS = 10_000;
/** A stock manager that is demoted takes some twenty seconds to stop and to find another manager. */
const DEMOTION_GRACE_MS = 45_000;
/** A timer this late means that the leader stood still, and that heartbeats are waiting to be read. */
const STALL_MS = 1000;
/** With fewer silent nodes than this there is no herd. */
const MIN_HERD = 3;
const SHARE_DOWN_PER_STEP = 0.05;

export interface LivenessOptions {
  readonly clock: Clock;
  periodMs(): number;
  isManager(nodeId: string): boolean;
  /** Whether other nodes still reach its tasks. */
  isReached?(nodeId: string): boolean;
  /** The node must register again after any of these states. */
  onSilent(nodeId: string, state: Exclude<NodeStatus_State, NodeStatus_State.READY>, message: string): void;
}

interface Tally {
  readonly name: string;
  readonly silent: number;
  readonly total: number;
}

interface Watched {
  readonly suspectAt: number;
  timer: Timer;
}

export class Liveness {
  readonly #watched = new Map<string, Watched>();
  /** Nodes that have not registered with this leader, and still have the state that the last one gave them. */
  readonly #expected = new Set<string>();
  /** Nodes past their time that the brake holds back, longest silent first. */
  readonly #held = new Set<string>();
  /** Nodes past their time whose tasks other nodes still reach. */
  readonly #unattended = new Set<string>();
  /** Until when a node's silence does not count. */
  readonly #excused = new Map<string, number>();
  #brake: Timer | undefined;
  #graceTimer: Timer | undefined;
  #census: { readonly at: number; readonly majority: Tally | undefined } | undefined;

  constructor(private readonly options: LivenessOptions) {}

  /** At the start of a term. A manager hears of a new leader at once, and so needs no longer than usual. */
  expect(nodeIds: readonly string[]): void {
    const period = this.options.periodMs();
    for (const id of nodeIds) {
      this.#expected.add(id);
      const periods = this.options.isManager(id) ? SILENCE_UNTIL_DOWN : GRACE_UNTIL_DOWN;
      this.#watch(id, 0, Math.max(periods * period, MIN_GRACE_MS), 'heartbeat failure for node in "unknown" state');
    }
    this.#graceTimer = this.options.clock.after(GRACE_UNTIL_UNKNOWN * period, () => {
      for (const id of this.#expected) this.doubt(id);
    });
  }

  /** Keeps new tasks off a node that has not registered with this leader, without moving those that it has. */
  doubt(nodeId: string): void {
    if (!this.#expected.delete(nodeId)) return;
    this.options.onSilent(nodeId, NodeStatus_State.UNKNOWN, 'the node has not yet registered with the new leader');
  }

  heard(nodeId: string): void {
    const { clock, periodMs } = this.options;
    const excusedUntil = this.#excused.get(nodeId) ?? 0;
    const excusedMs = excusedUntil - clock.monotonic();
    this.forget(nodeId);
    // A last heartbeat can still come through the manager that is stopping.
    if (excusedMs > 0) this.#excused.set(nodeId, excusedUntil);
    const after = (periods: number): number => Math.max(periods * periodMs(), excusedMs);
    this.#watch(nodeId, after(SILENCE_UNTIL_SUSPECT), after(SILENCE_UNTIL_DOWN), 'heartbeat failure');
  }

  /** For a node that is being demoted. One that is down stays down. */
  excuse(nodeId: string): void {
    if (!this.#watched.has(nodeId)) return;
    const expected = this.#expected.has(nodeId);
    this.#excused.set(nodeId, this.options.clock.monotonic() + DEMOTION_GRACE_MS);
    this.heard(nodeId);
    if (expected) this.#expected.add(nodeId);
  }

  forget(nodeId: string): void {
    this.#watched.get(nodeId)?.timer.cancel();
    this.#watched.delete(nodeId);
    this.#expected.delete(nodeId);
    this.#held.delete(nodeId);
    this.#unattended.delete(nodeId);
    this.#excused.delete(nodeId);
  }

  stop(): void {
    for (const id of this.#watched.keys()) this.forget(id);
    this.#brake?.cancel();
    this.#graceTimer?.cancel();
  }

  #watch(nodeId: string, suspectInMs: number, downInMs: number, message: string): void {
    const { clock } = this.options;
    const now = clock.monotonic();
    const watched: Watched = {
      suspectAt: now + suspectInMs,
      timer: clock.after(downInMs, () => {
        const expire = (): void => this.#expire(nodeId, message);
        if (clock.monotonic() - now - downInMs < STALL_MS) expire();
        else watched.timer = clock.after(downInMs, expire);
      }),
    };
    this.#watched.set(nodeId, watched);
  }

  /** When most nodes fall silent together, the fault is more likely the network's, and their tasks still run. */
  #expire(nodeId: string, message: string): void {
    const majority = !this.#unattended.has(nodeId) && this.#silentMajority();
    if (!majority) {
      this.#markDown(nodeId, message);
      return;
    }
    this.#expected.delete(nodeId);
    this.#held.add(nodeId);
    const { name, silent, total } = majority;
    const herd = `${silent} of ${total} ${name} are silent at once, so they are marked down a few at a time`;
    this.options.onSilent(nodeId, NodeStatus_State.UNKNOWN, `${message}: ${herd}`);
    this.#brake ??= this.#nextStep(Math.ceil(total * SHARE_DOWN_PER_STEP));
  }

  #nextStep(size: number): Timer {
    return this.options.clock.after(BRAKE_STEP * this.options.periodMs(), () => {
      for (const nodeId of [...this.#held].slice(0, size)) this.#markDown(nodeId, 'heartbeat failure');
      this.#brake = this.#held.size > 0 ? this.#nextStep(size) : undefined;
    });
  }

  #markDown(nodeId: string, message: string): void {
    const { isReached, onSilent, periodMs } = this.options;
    this.forget(nodeId);
    if (!isReached?.(nodeId)) return void onSilent(nodeId, NodeStatus_State.DOWN, message);
    this.#unattended.add(nodeId);
    this.#watch(nodeId, Number.POSITIVE_INFINITY, periodMs(), 'heartbeat failure');
    onSilent(nodeId, NodeStatus_State.DISCONNECTED, 'swarmd is silent, but other nodes still reach its tasks');
  }

  /** Most of all nodes, or most of the workers. One count serves all that expire at about the same time. */
  #silentMajority(): Tally | undefined {
    const { clock, periodMs, isManager } = this.options;
    const at = clock.monotonic();
    if (!this.#census || at - this.#census.at > periodMs() / 10) {
      const nodes = { name: 'nodes', silent: 0, total: 0 };
      const workers = { name: 'workers', silent: 0, total: 0 };
      for (const [id, { suspectAt }] of this.#watched) {
        for (const tally of isManager(id) ? [nodes] : [nodes, workers]) {
          tally.total++;
          if (suspectAt <= at) tally.silent++;
        }
      }
      this.#census = {
        at,
        majority: [nodes, workers].find(({ silent, total }) => silent >= MIN_HERD && silent * 2 > total),
      };
    }
    return this.#census.majority;
  }
}
