import { failedPrecondition, unavailable } from '../api/errors.js';
import { NOBODY } from './core/messages.js';
import type { Replica } from './replica.js';
import type { Term } from './term.js';

export function currentTerm({ term }: Replica): Term {
  if (!term) throw unavailable('this manager is not the leader');
  return term;
}

/** A reachable follower: one of ours if there is one, and then the one with the most of the log. */
export function bestSuccessor({ core, peers }: Replica): string | undefined {
  const candidates = [...(core.leader?.followers ?? [])].flatMap(([raftId, { match, state }]) => {
    const link = peers.get(raftId);
    if (!link?.reachable) return [];
    const fit = state === 'streaming' && !link.silent;
    return [{ raftId, match, rank: (fit ? 2 : 0) + (link.implementation === 'starling' ? 1 : 0) }];
  });
  return candidates.sort((a, b) => b.rank - a.rank || b.match - a.match)[0]?.raftId;
}

/** Lets the writes in flight finish, and resolves once another member leads. If none takes over, we lead on. */
export async function handOver(replica: Replica): Promise<void> {
  const { core, options } = replica;
  const term = currentTerm(replica);
  const first = bestSuccessor(replica);
  if (!first) throw failedPrecondition('no other manager is reachable to take over as the leader');
  await options.machine.drain();
  if (replica.term === term) {
    term.leader.transferTo(bestSuccessor(replica) ?? first);
    replica.endTerm();
  }
  const taken = (): boolean => core.leaderId !== core.id && core.leaderId !== NOBODY;
  await replica.until(() => taken() || replica.term !== undefined || core.election?.kind === 'pre-vote');
  if (!taken()) throw unavailable('no other manager took over as the leader in time');
}
