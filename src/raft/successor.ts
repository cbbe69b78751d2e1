import type { Raft } from './core/raft.js';
import type { Peers } from './transport/peers.js';

/** A reachable follower: one of ours if there is one, and then the one with the most of the log. */
export function bestSuccessor({ core, peers }: { readonly core: Raft; readonly peers: Peers }): string | undefined {
  const candidates = [...(core.leader?.followers ?? [])].flatMap(([raftId, { match, state }]) => {
    const link = peers.get(raftId);
    if (!link?.reachable) return [];
    const fit = state === 'streaming' && !link.silent;
    return [{ raftId, match, rank: (fit ? 2 : 0) + (link.implementation === 'starling' ? 1 : 0) }];
  });
  return candidates.sort((a, b) => b.rank - a.rank || b.match - a.match)[0]?.raftId;
}
