import { failedPrecondition, unavailable } from '../api/errors.js';
import { NOBODY } from './core/messages.js';
import type { RaftLeadership } from './leadership.js';
import type { Replica } from './replica.js';
import { bestSuccessor } from './successor.js';

export function currentLeadership({ leadership }: Replica): RaftLeadership {
  if (!leadership) throw unavailable('this manager is not the leader');
  return leadership;
}

/** Lets the writes in flight finish, and resolves once another member leads. If none takes over, we lead on. */
export async function handOver(replica: Replica): Promise<void> {
  const { core, options } = replica;
  const leadership = currentLeadership(replica);
  const first = bestSuccessor(replica);
  if (!first) throw failedPrecondition('no other manager is reachable to take over as the leader');
  await options.machine.drain();
  if (replica.leadership === leadership) {
    leadership.leader.transferTo(bestSuccessor(replica) ?? first);
    replica.endLeadership();
  }
  const taken = (): boolean => core.leaderId !== core.id && core.leaderId !== NOBODY;
  await replica.until(() => taken() || replica.leadership !== undefined || core.election?.kind === 'pre-vote');
  if (!taken()) throw unavailable('no other manager took over as the leader in time');
}
