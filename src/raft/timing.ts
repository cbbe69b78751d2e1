import type { Timing } from './core/raft.js';
import type { Peers } from './transport/peers.js';
import type { RaftOptions } from './types.js';

export const TICK_MS = 100;
const TICKS_PER_SECOND = 1000 / TICK_MS;
/** Docker's settings, which it counts in seconds. Among our own managers the same numbers count ticks. */
const [HEARTBEAT, ELECTION] = [1, 10];
/** Stepping down only makes callers fail sooner, so a leader gives slow followers longer than they give it. */
const LEAST_QUORUM_TICKS = 30;

type TimingOptions = Pick<RaftOptions, 'settings' | 'heartbeatTick' | 'electionTick'>;

/** Refuses flags under which followers would campaign between two heartbeats. */
export function checkTiming({ heartbeatTick, electionTick }: TimingOptions): void {
  for (const [flag, value] of Object.entries({ '--heartbeat-tick': heartbeatTick, '--election-tick': electionTick })) {
    if (value !== undefined && !(Number.isInteger(value) && value > 0)) {
      throw new Error(`${flag} must be a whole number of seconds above 0, not ${value}`);
    }
  }
  const election = electionTick ?? ELECTION;
  if (heartbeatTick !== undefined && heartbeatTick >= election) {
    throw new Error(`--election-tick (${election}) must be greater than --heartbeat-tick (${heartbeatTick})`);
  }
}

export function timingOf({ settings, heartbeatTick, electionTick }: TimingOptions, peers: Peers): Timing {
  const ownElection = (): number => Math.max(settings()?.electionTick ?? 0, ELECTION);
  const election = (): number => {
    if (electionTick !== undefined) return electionTick * TICKS_PER_SECOND;
    const allOurs = peers.all().every((link) => link.implementation === 'starling');
    return allOurs && heartbeatTick === undefined ? ownElection() : ELECTION * TICKS_PER_SECOND;
  };
  return {
    election,
    quorum: () => Math.max(election(), LEAST_QUORUM_TICKS),
    heartbeat(to) {
      if (heartbeatTick !== undefined) return heartbeatTick * TICKS_PER_SECOND;
      // One of ours may already know what we do not yet, that no stock manager is left, so it gets the fast heartbeat.
      if (peers.get(to)?.implementation === 'stock') return HEARTBEAT * TICKS_PER_SECOND;
      return Math.min(settings()?.heartbeatTick || HEARTBEAT, Math.floor(ownElection() / 5));
    },
  };
}
