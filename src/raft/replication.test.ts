import { expect, test } from 'vitest';
import { Quorum } from '../../test/support/quorum.js';

const range = (count, prefix = 'n') =>
  Array.from({ length: count }, (_, i) => `${prefix}${String(i).padStart(3, '0')}`);

test('a write reaches every manager, and survives a power cut of all of them', async () => {
  const quorum = await Quorum.of(3);
  await quorum.put('one', 'two');
  for (const manager of quorum.managers) manager.powerOff();
  await quorum.run(Promise.all(quorum.managers.map((manager) => manager.start())));
  await quorum.converge();
  for (const manager of quorum.managers) expect(manager.names()).toEqual(['one', 'two']);
  expect(quorum.runtime.log.errors()).toEqual([]);
});

test('nothing is acknowledged before a majority has synced it', async () => {
  const quorum = await Quorum.of(3);
  const [a, b, c] = quorum.managers;
  b.disk.syncMs = () => 200;
  c.disk.syncMs = () => 400;
  const start = quorum.clock.monotonic();
  await quorum.run(a.put('one'));
  expect(quorum.clock.monotonic() - start).toBe(202);
});

test('the leader sends while it syncs, so a write takes one sync and one round trip', async () => {
  const quorum = await Quorum.of(3);
  for (const { disk } of quorum.managers) disk.syncMs = () => 10;
  const start = quorum.clock.monotonic();
  await quorum.put('one');
  expect(quorum.clock.monotonic() - start).toBe(12);
});

test('entries that arrive during a sync share the next one', async () => {
  const quorum = await Quorum.of(1);
  const { leader } = quorum;
  leader.disk.syncMs = () => 10;
  const before = leader.disk.syncs;
  const writes = range(50).map((name) => {
    const write = leader.put(name);
    leader.store.flush();
    return write;
  });
  await quorum.run(Promise.all(writes));
  expect(leader.disk.syncs - before).toBe(1);
});

test('an idle cluster writes nothing', async () => {
  const quorum = await Quorum.of(3);
  await quorum.clock.advance(2000);
  const writes = () => quorum.managers.map(({ disk }) => disk.writes);
  const before = writes();
  await quorum.clock.advance(20_000);
  expect(writes()).toEqual(before);
});

test('a thousand reads share one round of heartbeats, and touch no disk', async () => {
  const quorum = await Quorum.of(3);
  const { leader } = quorum;
  const writes = leader.disk.writes;
  let rounds = 0;
  quorum.network.onMessage = ({ from, to, message }) => {
    if (from === 'a' && to === 'b') rounds += message.messages?.filter(({ context }) => context.length > 0).length ?? 0;
  };
  await quorum.run(Promise.all(range(1000).map(() => leader.head.barrier())));
  expect([rounds, leader.disk.writes]).toEqual([1, writes]);
});

test('a leader that is cut off confirms no read, and its return disturbs nobody', async () => {
  const quorum = await Quorum.of(3);
  const [a] = quorum.managers;
  quorum.network.partition(['a'], ['b', 'c']);
  const read = a.head.barrier();
  const write = a.put('lost');
  write.catch(() => {});
  await expect(quorum.run(read, 3500)).rejects.toThrow('no longer the leader');
  await expect(write).rejects.toThrow('may or may not');
  await quorum.put('kept');
  await quorum.clock.advance(10_000);
  expect(a.raft.whyNoLeader()).toMatch(/needs 2 of its 3 managers, and cannot reach b \(b:2377\), c \(c:2377\)/);

  const { head } = quorum.leader;
  quorum.network.heal();
  await quorum.converge();
  expect(head.signal.aborted).toBe(false);
  expect(a.names()).toEqual(['kept']);
});

test('a newcomer and a laggard catch up from a snapshot of several chunks', async () => {
  const quorum = await Quorum.of(3, { settings: { snapshotInterval: 5, logEntriesForSlowFollowers: 2 } });
  const [a, , c] = quorum.managers;
  c.kill();
  for (const name of range(12)) await quorum.run(a.put(name, Buffer.alloc(300_000, name)));
  let chunks = 0;
  quorum.network.onMessage = ({ message }) => {
    if (message.message?.snapshot) chunks++;
  };
  const d = quorum.add();
  await quorum.run(Promise.all([c.start(), d.join(a)]));
  await quorum.put('z');
  await quorum.converge();
  expect(chunks).toBeGreaterThanOrEqual(8);
  d.powerOff();
  await quorum.run(d.start());
  await quorum.converge();
  for (const manager of [c, d]) expect(manager.digest()).toBe(a.digest());
  expect(d.raft.members().map(({ nodeId }) => nodeId)).toEqual(['a', 'b', 'c', 'd']);
});

test('snapshots bound the files, and keep as many old ones as the cluster asks for', async () => {
  const quorum = await Quorum.of(1, { settings: { snapshotInterval: 5, keepOldSnapshots: 2 } });
  await quorum.put(...range(40));
  await quorum.clock.advance(1000);
  const kinds = quorum.leader.disk.paths().map((path) => path.split('.').at(-1));
  expect(kinds.sort()).toEqual(['json', 'log', 'snapshot', 'snapshot', 'snapshot']);
});

test('stopping leaves no timer behind', async () => {
  const quorum = await Quorum.of(3);
  await quorum.put('one');
  await quorum.run(Promise.all(quorum.managers.map(({ raft }) => raft.stop())));
  await quorum.clock.advance(10);
  expect(quorum.clock.pendingTimers).toBe(0);
  expect(quorum.managers.map(({ ending }) => ending.reason)).toEqual(['stopped', 'stopped', 'stopped']);
});
