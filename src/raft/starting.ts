// The ways to start a member from this node's own disk. Each leaves the disk and the state machine ready for a Replica.
import { ConfChangeType, EntryType } from '../api/raftpb.js';
import type { RaftMember } from '../api/swarmkit.js';
import { nextTurn } from '../runtime/waiting.js';
import type { Position } from './core/log.js';
import { changesMembership, NOBODY } from './core/messages.js';
import { encodeChange, MemberList } from './member-list.js';
import { newRaftId } from './raft-id.js';
import type { Start } from './replica.js';
import type { Storage, Stored } from './storage/storage.js';
import type { RaftOptions, StoreImage } from './types.js';

export const ORIGIN: Position = { index: 0, term: 0 };

export async function resume({ machine }: RaftOptions, { raftId, snapshot, state, entries }: Stored): Promise<Start> {
  if (!snapshot) return { raftId, memberList: new MemberList(), saved: { state, base: ORIGIN, voters: [], entries } };
  const { memberList, store } = MemberList.unpack(snapshot);
  const { index, term } = snapshot.metadata;
  await machine.restore(index, store);
  return { raftId, memberList, saved: { state, base: { index, term }, voters: memberList.voters, entries } };
}

/** A joiner learns the voters only from the log, so the first entry adds the founder. */
export async function found(options: RaftOptions, storage: Storage): Promise<Start> {
  const memberList = new MemberList();
  const founder = memberFor(options, memberList);
  const { raftId } = founder;
  const Data = encodeChange(1, ConfChangeType.ConfChangeAddNode, founder);
  const entries = [{ Term: 1, Index: 1, Type: EntryType.EntryConfChange, Data }];
  const state = { term: 1, vote: NOBODY, commit: 1 };
  await storage.markBlank();
  await storage.checkpoint({ identity: { raftId, peers: [] }, state, entries });
  return { raftId, memberList, saved: { state, base: ORIGIN, voters: [], entries } };
}

export async function foundFrom(
  options: RaftOptions,
  storage: Storage,
  { index, snapshot, removed }: StoreImage,
): Promise<Start> {
  await options.machine.restore(index + 1, snapshot);
  await storage.markBlank();
  return foundAlone(options, storage, { index: index + 1, term: 1 }, [snapshot], new MemberList([], new Set(removed)));
}

/** Entries past the known commit index are kept too: the lost majority may have acknowledged them. */
export async function forceNewCluster(options: RaftOptions, storage: Storage, stored: Stored): Promise<Start> {
  const { machine, runtime } = options;
  let { memberList, saved } = await resume(options, stored);
  for (const entry of saved.entries) {
    const change = changesMembership(entry);
    if (change) memberList = memberList.after(entry);
    machine.apply(entry.Index, change || entry.Data.length === 0 ? undefined : entry.Data);
    if (entry.Index % 64 === 0) await nextTurn(runtime.clock);
  }
  const index = saved.base.index + saved.entries.length + 1;
  machine.apply(index);
  const former = new MemberList([], new Set([...memberList.removed, ...memberList.voters]));
  return foundAlone(options, storage, { index, term: saved.state.term + 1 }, await machine.snapshot(), former);
}

/** The new Raft ID means that no manager of the old quorum can write to this one. */
async function foundAlone(
  options: RaftOptions,
  storage: Storage,
  base: Position,
  store: readonly Buffer[],
  former: MemberList,
): Promise<Start> {
  const founder = memberFor(options, former);
  const { raftId } = founder;
  const memberList = new MemberList([founder], former.removed);
  const state = { term: base.term, vote: NOBODY, commit: base.index };
  const snapshot = await storage.writeSnapshot(memberList.pack(base, store));
  await storage.checkpoint({ identity: { raftId, peers: [] }, snapshot, state, entries: [] });
  return { raftId, memberList, saved: { state, base, voters: memberList.voters, entries: [] } };
}

function memberFor({ runtime, nodeId, address }: RaftOptions, memberList: MemberList): RaftMember {
  return { raftId: newRaftId(runtime.random, memberList), nodeId, addr: address };
}
