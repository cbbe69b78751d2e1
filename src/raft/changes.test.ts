import { expect, test } from 'vitest';
import { FOLDER, Quorum } from '../../test/support/quorum.js';
import { MessageType } from '../api/raftpb.js';
import { RaftDefinition, RaftMembershipDefinition } from '../api/swarmkit.js';
import { sleep } from '../runtime/waiting.js';
import { newMessage } from './core/messages.js';

const nodeIds = ({ raft }) => raft.members().map(({ nodeId }) => nodeId);
const sees = (manager, name) => manager.raft.members().find(({ nodeId }) => nodeId === name);

test('managers join at the same time, through a follower, while writes go on', async () => {
  const quorum = await Quorum.of(2);
  const [a, b] = quorum.managers;
  const joins = [quorum.add(), quorum.add(), quorum.add()].map((manager) => manager.join(b));
  await quorum.put('1', '2', '3', '4', '5', '6', '7', '8');
  await quorum.run(Promise.all(joins));
  await quorum.converge();
  for (const manager of quorum.managers) {
    expect([nodeIds(manager).sort(), manager.digest()]).toEqual([['a', 'b', 'c', 'd', 'e'], a.digest()]);
  }
  expect(a.raft.members().every(({ raftId }) => BigInt(raftId) < 2n ** 63n)).toBe(true);
});

test('a manager that cannot be reached at its address is not let in', async () => {
  const quorum = await Quorum.of(1);
  const [a] = quorum.managers;
  await expect(quorum.run(quorum.add().join(a, { address: 'elsewhere:2377' }))).rejects.toThrow(
    'cannot reach the manager at its advertised address elsewhere:2377',
  );
  expect(nodeIds(a)).toEqual(['a']);
});

test('a wildcard address becomes the one that the manager calls from', async () => {
  const quorum = await Quorum.of(3);
  const d = quorum.add();
  await quorum.run(d.join(quorum.leader, { address: '0.0.0.0:2377' }));
  expect(sees(quorum.leader, 'd').address).toBe('d:2377');
  await quorum.converge();
  d.kill();
  d.host = 'd2';
  await quorum.run(d.start({ address: '0.0.0.0:2377' }));
  await quorum.clock.until(() => sees(quorum.leader, 'd').address === 'd2:2377', 10_000);
});

test('a removed manager learns it, and empties its folder, even if it was away at the time', async () => {
  const quorum = await Quorum.of(4);
  const [a, , c, d] = quorum.managers;
  const from = d.core.id;
  d.powerOff();
  await quorum.run(a.raft.remove('d'));
  await quorum.run(a.raft.remove('c'));
  await quorum.run(d.start());
  await quorum.clock.until(() => c.ending && d.ending, 5000);
  for (const { ending, disk } of [c, d]) expect([ending.reason, disk.list(FOLDER)]).toEqual(['removed', ['removed-1']]);

  const message = newMessage(MessageType.MsgVote, from, a.core.id, { term: 99 });
  const call = d.dial(a.address).client(RaftDefinition).processRaftMessage({ message });
  await expect(quorum.run(call)).rejects.toMatchObject({
    code: 5,
    message: 'raft: member was removed from the cluster',
  });
  await quorum.run(d.join(a));
  expect(d.core.id).not.toBe(from);
});

test('a removal that would lose quorum is refused with the reason', async () => {
  const quorum = await Quorum.of(3);
  const [a, , c] = quorum.managers;
  c.kill();
  await quorum.clock.until(() => !sees(a, 'c').reachable);
  expect(a.raft.whyNotRemove('b')).toBe('the others would have no quorum, since 1 of 2 cannot be reached: c (c:2377)');
  await expect(quorum.run(a.raft.remove('b'))).rejects.toThrow('manager b cannot leave the quorum');
  expect([a.raft.whyNotRemove('c'), a.raft.whyNotRemove('stranger')]).toEqual([undefined, undefined]);
  await quorum.run(a.raft.remove('c'));
  await quorum.run(a.raft.remove('b'));
  await expect(quorum.run(a.raft.remove('a'))).rejects.toThrow('it is the last manager');
});

test('a removal is refused when a manager has lost power too recently to be seen as missing', async () => {
  const quorum = await Quorum.of(3);
  const [a, , c] = quorum.managers;
  c.powerOff();
  await expect(quorum.run(a.raft.remove('b'))).rejects.toThrow('no quorum');
  await quorum.put('still');
});

test('the last of two leads alone, whenever its power fails during the removal of the other', async () => {
  for (let write = 1; write <= 8; write++) {
    const quorum = await Quorum.of(2, { seed: write });
    const [a, b] = quorum.managers;
    a.disk.crashAtWrite(write, () => a.died(true));
    a.raft.remove('b');
    await quorum.clock.advance(3000);
    a.powerOff();
    await quorum.run(a.start());
    await quorum.put('after');
    await quorum.clock.advance(3000);
    expect(nodeIds(a)).toEqual(b.ending ? ['a'] : ['a', 'b']);
  }
});

test('a leader hands over to be removed, and fails no write that it had taken', async () => {
  const quorum = await Quorum.of(3);
  const [a] = quorum.managers;
  const write = a.put('in-flight');
  const start = quorum.clock.monotonic();
  await expect(quorum.run(a.raft.remove('a'))).rejects.toThrow('handed over');
  await quorum.put('next');
  expect(quorum.clock.monotonic() - start).toBeLessThan(50);
  await write;
  await quorum.run(quorum.leader.raft.remove('a'));
  await quorum.clock.until(() => a.ending, 2000);
  expect(nodeIds(quorum.leader)).toEqual(['b', 'c']);
});

test('a leader whose successor dies leads on', async () => {
  const quorum = await Quorum.of(3);
  const [a, b] = quorum.managers;
  b.powerOff();
  await expect(quorum.run(a.raft.transferLeadership())).rejects.toThrow('no other manager took over');
  await quorum.run(a.put('after'));
});

test.each([
  ['a follower', 3, 1],
  ['the leader', 3, 0],
  ['one of two', 2, 1],
  ['the only manager', 1, 0],
])('%s is found again at a new address', async (_, size, position) => {
  const quorum = await Quorum.of(size);
  const moved = quorum.managers[position];
  moved.powerOff();
  moved.host = 'moved';
  await quorum.run(moved.start());
  await quorum.clock.until(() => quorum.managers.every((m) => sees(m, moved.name).address === 'moved:2377'), 10_000);
  await quorum.put('after');
  await quorum.converge();
  expect(moved.names()).toEqual(['after']);
});

test('a manager that was away follows a leader that joined meanwhile', async () => {
  const quorum = await Quorum.of(3);
  const [a, b, c] = quorum.managers;
  c.kill();
  const d = quorum.add();
  await quorum.run(d.join(a));
  await quorum.converge();
  b.kill();
  await quorum.run(b.start());
  while (quorum.leader !== d) {
    await quorum.converge();
    quorum.managers.find((manager) => manager.leading)?.core.leader.transferTo(d.core.id);
    quorum.leader.raft.running.replica.endLeadership();
    await quorum.clock.advance(300);
  }
  await quorum.run(c.start());
  await quorum.put('after');
  await quorum.converge();
  expect([nodeIds(c), c.names()]).toEqual([['a', 'b', 'c', 'd'], ['after']]);
});

test.each([
  ['one manager', 1],
  ['two of three managers', 3],
])('a joiner whose power fails at any write gets in, though %s are no quorum without it', async (_, size) => {
  for (let write = 1; write <= 22; write++) {
    const quorum = await Quorum.of(size, { seed: write });
    const [a, , c] = quorum.managers;
    c?.powerOff();
    const joiner = quorum.add();
    joiner.disk.crashAtWrite(write, () => joiner.died(true));
    joiner.join(a).catch(() => {});
    // Long enough, every other time, for the leader to step down.
    await quorum.clock.advance(write % 2 ? 1000 : 11_000);
    joiner.powerOff();
    const raft = await quorum.run(joiner.open());
    expect(raft.damage).toBeUndefined();
    if (raft.hasState) await quorum.run(raft.resume());
    for (let attempt = 0; !joiner.core; attempt++) {
      expect(attempt).toBeLessThan(6);
      await quorum.run(joiner.join(a)).catch(() => quorum.clock.advance(1000));
    }
    await quorum.converge();
    expect(nodeIds(joiner)).toHaveLength(size + 1);
  }
});

test('a newcomer that gives up while it waits is not added, since it would count against the quorum', async () => {
  const quorum = await Quorum.of(1);
  const [a] = quorum.managers;
  const b = quorum.add();
  await quorum.run(b.open());
  // The leader's health check reaches it only after its own call has timed out.
  const dial = a.raft.running.replica.options.dial;
  a.raft.running.replica.options.dial = (address) => ({
    close() {},
    client: (definition) => ({
      check: (request) => sleep(quorum.clock, 2000).then(() => dial(address).client(definition).check(request)),
    }),
  });
  const joined = b.dial(a.address).client(RaftMembershipDefinition).join({ addr: b.address }, { timeoutMs: 1000 });
  await expect(quorum.run(joined)).rejects.toThrow();
  await quorum.clock.advance(5000);
  expect(nodeIds(a)).toEqual(['a']);
  await quorum.put('1');
});

test('the leader asks before it adds a node, and not when a member moves', async () => {
  const quorum = await Quorum.of(2);
  const [a, b] = quorum.managers;
  const asked = [];
  a.raft.running.replica.options.checkNewcomer = async (nodeId, ours) => {
    asked.push([nodeId, ours]);
    throw new Error('not wanted');
  };
  const c = quorum.add();
  await expect(quorum.run(c.join(a))).rejects.toThrow('not wanted');
  const joinAsStock = ({ dial, address }) => dial(a.address).client(RaftMembershipDefinition).join({ addr: address });
  await expect(quorum.run(joinAsStock(c))).rejects.toThrow('not wanted');
  await quorum.run(joinAsStock(b));
  expect(asked).toEqual([
    ['c', true],
    ['c', false],
  ]);
  expect(nodeIds(a)).toEqual(['a', 'b']);
});
