import { expect, test } from 'vitest';
import { FOLDER, Quorum } from '../../test/support/quorum.js';

const fileOf = ({ disk }, ending) => disk.paths().findLast((path) => path.endsWith(ending));

function flipByte({ disk }, path, at) {
  const data = disk.contents(path);
  data[at] ^= 1;
  disk.tamper(path, data);
}

test('no acknowledged write is lost, whichever write of a snapshot or a key rotation the power fails at', async () => {
  for (let write = 1, crashed = true; crashed; write++) {
    const quorum = await Quorum.of(1, { seed: write, settings: { snapshotInterval: 4, keepOldSnapshots: 1 } });
    const [a] = quorum.managers;
    const acknowledged = [];
    a.disk.crashAtWrite(write, () => a.died(true));
    for (const name of ['1', '2', '3', '4', '5', '6']) {
      if (!a.raft) break;
      if (name === '4') a.keys.rotate();
      a.put(name).then(() => acknowledged.push(name));
      await quorum.clock.advance(10);
    }
    crashed = !a.raft;
    a.powerOff();
    await quorum.run(a.start());
    await quorum.converge();
    await quorum.clock.advance(10);
    expect(a.names(), `write ${write}`).toEqual(expect.arrayContaining(acknowledged));
    expect(a.keys.all(), `write ${write}`).toHaveLength(1);
    a.powerOff();
    await quorum.run(a.start());
    if (!crashed) expect(write).toBeGreaterThan(50);
  }
});

test('no file holds what was written in the clear', async () => {
  const quorum = await Quorum.of(1, { settings: { snapshotInterval: 4 } });
  const [a] = quorum.managers;
  for (const name of ['1', '2', '3', '4', '5']) await quorum.run(a.put(name, Buffer.from('hunter2')));
  await quorum.clock.advance(100);
  expect(a.disk.paths()).toHaveLength(3);
  for (const path of a.disk.paths()) expect(a.disk.contents(path).includes('hunter2')).toBe(false);
});

test.each([
  ['a changed record', (m) => flipByte(m, fileOf(m, '.log'), 90), /\.log is damaged: the record at byte 64/],
  ['a changed snapshot', (m) => flipByte(m, fileOf(m, '.snapshot'), 200), /\.snapshot is damaged: the record at/],
  ['a missing log', (m) => m.disk.tamper(fileOf(m, '.log')), /\.log is damaged: the file is missing/],
  ['a lost data key', (m) => m.keys.current().key.fill(0), /data key \(number 1\) that this node does not have/],
])('after %s, a manager is rebuilt from its peers under a new Raft ID', async (_, harm, named) => {
  const quorum = await Quorum.of(3, { settings: { snapshotInterval: 6 } });
  const [a, b] = quorum.managers;
  await quorum.put('1', '2', '3', '4');
  await quorum.converge();
  const old = b.core.id;
  await quorum.run(b.raft.stop());
  harm(b);
  const raft = await quorum.run(b.open());
  expect(raft).toMatchObject({
    hasState: false,
    damage: expect.stringMatching(named),
    formerPeers: ['a:2377', 'c:2377'],
  });
  await expect(raft.resume()).rejects.toThrow(named);
  await expect(raft.found()).rejects.toThrow(named);
  await quorum.run(b.join(a));
  await quorum.converge();
  expect(b.digest()).toBe(a.digest());
  expect(a.core.voters).toHaveLength(3);
  expect(a.core.voters).not.toContain(old);
  expect(b.disk.list(`${FOLDER}/damaged`).length).toBeGreaterThan(0);
});

test('a manager whose whole folder is gone gives up its old Raft ID too', async () => {
  const quorum = await Quorum.of(3);
  const [a, b] = quorum.managers;
  const raftId = b.core.id;
  b.kill();
  for (const path of b.disk.paths()) b.disk.tamper(path);
  await quorum.run(b.join(a));
  await quorum.converge();
  expect(a.core.voters).toEqual([a.core.id, quorum.managers[2].core.id, b.core.id]);
  expect(b.core.id).not.toBe(raftId);
});

test('a log that went back in time is found out by the leader', async () => {
  const quorum = await Quorum.of(3);
  const [a, b] = quorum.managers;
  const earlier = b.disk.contents(fileOf(b, '.log'));
  await quorum.put('1', '2');
  await quorum.converge();
  b.kill();
  b.disk.tamper(fileOf(b, '.log'), earlier);
  await quorum.run(b.start());
  await quorum.clock.until(() => b.ending, 5000);
  expect(b.ending).toMatchObject({ reason: 'damaged', message: expect.stringContaining('had acknowledged') });
  expect((await quorum.run(b.open())).damage).toContain('had acknowledged');
  await quorum.run(b.join(a));
  await quorum.converge();
  expect(b.names()).toEqual(['1', '2']);
});

test('a survivor forces a new cluster with every acknowledged write, and the old managers cannot return', async () => {
  const quorum = await Quorum.of(3, { settings: { snapshotInterval: 6 } });
  const [a, b, c] = quorum.managers;
  c.powerOff();
  await quorum.put('1', '2', '3', '4');
  const { index } = a.store;
  // b has not heard that the last write is committed.
  for (const manager of [a, b]) manager.powerOff();
  await quorum.run((await quorum.run(b.open())).forceNewCluster());
  expect([b.names(), b.raft.members().length]).toEqual([['1', '2', '3', '4'], 1]);
  expect(b.store.index).toBeGreaterThan(index);
  await quorum.put('5');
  await quorum.run(a.start());
  await quorum.clock.until(() => a.ending, 5000);
  expect(a.ending.reason).toBe('removed');
  await quorum.run(a.join(b));
  await quorum.converge();
  expect(a.digest()).toBe(b.digest());
});

test('the only manager can force a new cluster from what comes before the damage', async () => {
  const quorum = await Quorum.of(1);
  const [a] = quorum.managers;
  await quorum.put('1');
  const at = a.disk.contents(fileOf(a, '.log')).length + 30;
  await quorum.put('2');
  await quorum.clock.advance(1000);
  a.powerOff();
  flipByte(a, fileOf(a, '.log'), at);
  const raft = await quorum.run(a.open());
  expect(raft.damage).toContain('after entry 3');
  await quorum.run(raft.forceNewCluster());
  a.powerOff();
  await quorum.run(a.start());
  expect(a.names()).toEqual(['1']);
});

test("a cluster that is founded from a backup goes on above the backup's index", async () => {
  const source = await Quorum.of(1);
  await source.put('kept');
  const snapshot = Buffer.concat(await source.run(source.leader.store.snapshot()));
  const quorum = new Quorum();
  const [a, b] = [quorum.add(), quorum.add()];
  await quorum.run((await quorum.run(a.open())).found({ index: 5000, snapshot }));
  await quorum.run(b.join(a));
  await quorum.put('new');
  await quorum.converge();
  expect(b.names()).toEqual(['kept', 'new']);
  expect(b.store.committed.get('config', 'new').meta.version.index).toBeGreaterThan(5000);
});

test.each([
  ['leader', 0],
  ['follower', 1],
])('a %s with a full disk steps aside, and returns when there is room', async (_, position) => {
  const quorum = await Quorum.of(3);
  const full = quorum.managers[position];
  full.disk.capacity = full.disk.usedBytes + 10;
  await quorum.run(quorum.leader.put('1').catch(() => {}));
  await quorum.clock.advance(500);
  expect(quorum.leader.raft.members()[position]).toMatchObject({ reachable: false, leader: false });
  expect(full.raft.whyNoLeader()).toContain('until its disk has room');
  await quorum.put('2');
  full.disk.capacity = Number.POSITIVE_INFINITY;
  await quorum.converge();
  full.powerOff();
  await quorum.run(full.start());
  await quorum.converge();
  expect(full.names()).toEqual(['1', '2']);
});

test('the only manager refuses writes while its disk is full, and takes them again after', async () => {
  const quorum = await Quorum.of(1);
  const [a] = quorum.managers;
  a.disk.capacity = a.disk.usedBytes;
  await expect(quorum.run(a.put('1'))).rejects.toThrow('may or may not');
  a.kill();
  await quorum.run(a.start());
  await quorum.clock.advance(5000);
  expect(a.leading).toBe(false);
  a.disk.capacity = Number.POSITIVE_INFINITY;
  await quorum.put('2');
});

test('any other error of the disk ends the manager, with nothing acknowledged', async () => {
  const quorum = await Quorum.of(1);
  const [a] = quorum.managers;
  a.disk.failWith = 'EIO';
  await expect(quorum.run(a.put('1'))).rejects.toThrow('may or may not');
  await quorum.clock.until(() => a.ending);
  expect(a.ending).toMatchObject({ reason: 'failed', message: expect.stringContaining('EIO') });
});

test('a follower whose disk a snapshot has filled does not make the leader keep its log in memory', async () => {
  const quorum = await Quorum.of(3, { settings: { snapshotInterval: 3, logEntriesForSlowFollowers: 0 } });
  const [a, , c] = quorum.managers;
  c.kill();
  await quorum.put('1', '2', '3', '4', '5', '6', '7', '8');
  await quorum.run(c.open());
  c.disk.capacity = c.disk.usedBytes + 600;
  await quorum.run(c.raft.resume());
  await quorum.clock.until(() => c.core.benched && a.core.leader.followers.get(c.core.id).snapshotIndex > 0, 60_000);
  await quorum.clock.advance(40_000);
  await quorum.put(...Array.from({ length: 30 }, (_, i) => `later-${i}`));
  expect(a.core.log.lastIndex - a.core.log.baseIndex).toBeLessThan(15);
  c.disk.capacity = Number.POSITIVE_INFINITY;
  await quorum.converge();
  expect(c.digest()).toBe(a.digest());
});

test('a manager that learns of its removal while it replays its log has ended, and not failed to start', async () => {
  const quorum = await Quorum.of(3);
  const [a, , c] = quorum.managers;
  await quorum.put(...Array.from({ length: 20 }, (_, i) => String(i)));
  await quorum.clock.advance(1000);
  c.kill();
  await quorum.run(a.raft.remove('c'));
  const raft = await quorum.run(c.open());
  // Each entry takes a slice of its own, as in a long log.
  let now = 0;
  Object.assign(c.clock, { monotonic: () => (now += 10), defer: (callback) => c.clock.after(50, callback) });
  await quorum.run(raft.resume());
  expect(await quorum.run(raft.ended)).toMatchObject({ reason: 'removed' });
  expect(c.names().length).toBeLessThan(20);
});

/** `a` was only cut off when it was forced, and the other two have taken a write since. */
async function splitByForce() {
  const quorum = await Quorum.of(3);
  const [a, b, c] = quorum.managers;
  await quorum.put('old');
  await quorum.converge();
  a.powerOff();
  await quorum.put('newer');
  await quorum.run((await quorum.run(a.open())).forceNewCluster());
  await quorum.clock.advance(10_000);
  return { quorum, a, b, c };
}

test('a manager that was forced while cut off does not dissolve the working quorum', async () => {
  const { quorum, b, c } = await splitByForce();
  expect([b.ending, c.ending]).toEqual([undefined, undefined]);
  await quorum.run((b.leading ? b : c).put('newest'));
  await quorum.clock.advance(1000);
  for (const manager of [b, c]) expect(manager.names()).toEqual(['newer', 'newest', 'old']);
});

test('nor does it later, when the majority returns one by one from a power cut', async () => {
  const { quorum, b, c } = await splitByForce();
  for (const manager of [b, c]) manager.powerOff();
  await quorum.run(b.start());
  await quorum.clock.advance(60_000);
  expect(b.ending).toBeUndefined();
  expect(b.raft.whyNoLeader()).toContain('a:2377, which has left for a cluster of its own');
  await quorum.run(c.start());
  await quorum.clock.until(() => b.leading || c.leading, 10_000);
  expect(b.names()).toEqual(['newer', 'old']);
});

test('a removed manager sets its log aside, whichever write the power fails at, and the log can be used', async () => {
  for (let write = 1, crashed = true; crashed; write++) {
    const quorum = await Quorum.of(3, { seed: write, settings: { snapshotInterval: 6 } });
    const [a, b, c] = quorum.managers;
    b.powerOff();
    await quorum.put('1', '2', '3', '4');
    for (const manager of [a, c]) manager.powerOff();
    await quorum.run((await quorum.run(b.open())).forceNewCluster());
    await quorum.run(a.start());
    await quorum.clock.advance(1000);
    a.disk.crashAtWrite(write, () => a.died(true));
    await quorum.clock.until(() => a.ending || !a.raft, 5000);
    crashed = !a.ending;
    if (crashed && (await quorum.run(a.open())).hasState) {
      await quorum.run(a.raft.resume());
      await quorum.clock.until(() => a.ending, 5000);
    }
    a.disk.crashAtWrite(Number.POSITIVE_INFINITY);
    await quorum.run(a.join(b));
    await quorum.converge();
    expect(a.names(), `write ${write}`).toEqual([]);
    a.powerOff();
    const aside = a.disk.paths().filter((path) => path.includes('/removed-'));
    for (const path of a.disk.paths()) if (!aside.includes(path)) a.disk.tamper(path);
    for (const path of aside) a.disk.tamper(path.replace(/removed-\d+\//, ''), a.disk.contents(path));
    await quorum.run((await quorum.run(a.open())).forceNewCluster());
    expect(a.names(), `write ${write}`).toEqual(['1', '2', '3', '4']);
  }
});
