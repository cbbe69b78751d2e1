// What a stock manager relies on. test/lab/mixed-*.test.ts shows the same with Docker itself.
import { expect, test } from 'vitest';
import { Quorum } from '../../test/support/quorum.js';
import { bind } from '../api/calls.js';
import { ConfChange, ConfChangeType, EntryType, MessageType } from '../api/raftpb.js';
import {
  Config,
  ControlDefinition,
  InternalRaftRequest,
  RaftDefinition,
  RaftMember,
  RaftMembershipDefinition,
  Snapshot,
} from '../api/swarmkit.js';
import { encode } from '../api/wire.js';
import { localChannel } from '../rpc/local.js';
import { newMessage } from './core/messages.js';
import { SendQueue } from './transport/send-queue.js';

const entry = (Index, bytes = 1) => ({ Term: 1, Index, Type: 0, Data: Buffer.alloc(bytes) });

test('entry 1 adds the founder, with the member as its context, and a removal has none', async () => {
  const quorum = await Quorum.of(2);
  const { core, raft } = quorum.leader;
  await quorum.run(raft.remove('b'));
  const [first, last] = [1, core.log.lastIndex].map((index) => core.log.entryAt(index));
  expect([first.Type, last.Type]).toEqual([EntryType.EntryConfChange, EntryType.EntryConfChange]);
  const added = ConfChange.decode(first.Data);
  expect(added).toMatchObject({ type: ConfChangeType.ConfChangeAddNode, nodeId: core.id });
  expect(RaftMember.decode(added.context)).toMatchObject({ raftId: core.id, nodeId: 'a', addr: 'a:2377' });
  expect(ConfChange.decode(last.Data)).toMatchObject({
    type: ConfChangeType.ConfChangeRemoveNode,
    context: Buffer.alloc(0),
  });
});

test('a snapshot is a plain Snapshot in whole messages, with removed IDs and the fields that we do not know', async () => {
  const quorum = await Quorum.of(3, { settings: { snapshotInterval: 3, logEntriesForSlowFollowers: 0 } });
  const [a, b, c] = quorum.managers;
  const removed = c.core.id;
  await quorum.run(a.raft.remove('c'));
  const unknownField = Buffer.from([0xfa, 0x07, 0x02, 0x68, 0x69]);
  const known = encode(Config, Config.create({ id: 'new', spec: { annotations: { name: 'new' } } }));
  const config = Config.decode(Buffer.concat([known, unknownField]));
  a.raft.running.replica.leadership.propose(encode(InternalRaftRequest, { id: '1', action: [{ action: 1, config }] }));
  await quorum.clock.advance(50);
  for (const name of '12345') await quorum.run(a.put(name, Buffer.alloc(1_000_000)));

  const chunks = [];
  quorum.network.onMessage = ({ message }) => message.message?.snapshot && chunks.push(message.message);
  const d = quorum.add();
  await quorum.run(d.join(a));
  await quorum.converge();
  expect(chunks.length).toBeGreaterThan(4);
  for (const { type, index, snapshot } of chunks) {
    expect([type, index, snapshot.data.length < 2 ** 21]).toEqual([MessageType.MsgSnap, chunks[0].index, true]);
  }
  const { version, membership, store } = Snapshot.decode(Buffer.concat(chunks.map(({ snapshot }) => snapshot.data)));
  const voters = [a, b, d].map(({ core }) => core.id);
  expect(chunks[0].snapshot.metadata.confState.voters).toEqual(voters);
  expect([version, membership.members.map(({ raftId }) => raftId), membership.removed]).toEqual([0, voters, [removed]]);
  expect(
    encode(
      Config,
      store.configs.find(({ id }) => id === 'new'),
    ).includes(unknownField),
  ).toBe(true);
});

test('a forwarded proposal, a message for another member and an empty call succeed, and change nothing', async () => {
  const quorum = await Quorum.of(2);
  const [a, b] = quorum.managers;
  const { term, log } = a.core;
  const { lastIndex } = log;
  const client = b.dial(a.address).client(RaftDefinition);
  for (const messages of [
    [newMessage(MessageType.MsgProp, b.core.id, a.core.id, { term, entries: [entry(0)] })],
    [newMessage(MessageType.MsgApp, b.core.id, '42', { term: 99 })],
    [],
  ]) {
    await quorum.run(client.streamRaftMessage(messages.map((message) => ({ message }))));
  }
  expect([a.leading, a.core.term, log.lastIndex]).toEqual([true, term, lastIndex]);
  expect(await quorum.run(client.resolveAddress({ raftId: b.core.id }))).toMatchObject({ addr: 'b:2377' });
});

test('a manager without a log leaves first, since a stock leader would give it its old Raft ID back', async () => {
  const quorum = new Quorum();
  const calls = [];
  const leader = [
    bind(ControlDefinition, { getNode: async () => ({ node: { managerStatus: { raftId: '7' } } }) }),
    bind(RaftMembershipDefinition, {
      leave: async ({ node }) => calls.push(`leave ${node.raftId}`),
      join: async () => calls.push('join') && { raftId: '9223372036854775807', members: [] },
    }),
  ];
  const manager = quorum.add();
  await quorum.run((await quorum.run(manager.open())).join(localChannel(quorum.clock, leader, { address: '' })));
  expect([calls, manager.core.id]).toEqual([['leave 7', 'join'], '9223372036854775807']);
});

test('appends that wait for a call go in one message, as far as its size allows', () => {
  const queue = new SendQueue();
  const append = (index, bytes) =>
    queue.push(newMessage(MessageType.MsgApp, '1', '2', { index, commit: index, entries: [entry(index + 1, bytes)] }));
  for (const index of [1, 2, 3]) append(index, 900_000);
  append(2, 1);
  const taken = [queue.takeMerged(), queue.takeMerged(), queue.takeMerged()];
  expect(taken.map(({ index, commit, entries }) => [index, commit, entries.map(({ Index }) => Index)])).toEqual([
    [1, 2, [2, 3]],
    [3, 3, [4]],
    [2, 2, [3]],
  ]);
});
