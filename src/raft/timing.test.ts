import { expect, test } from 'vitest';
import { Quorum } from '../../test/support/quorum.js';
import { RaftPeerDefinition } from '../api/starling.js';

async function timeToNextWrite(quorum, old) {
  const start = quorum.clock.monotonic();
  await quorum.clock.until(() => quorum.leader && quorum.leader !== old);
  await quorum.put('after');
  return quorum.clock.monotonic() - start;
}

/** A fourth manager that lacks our stream, as stock Docker does. */
async function addStock(quorum) {
  const stock = quorum.add();
  stock.hides = (definition) => definition === RaftPeerDefinition;
  const withoutStream = (address) => {
    const channel = stock.dial(address);
    const client = (definition) =>
      channel.client(definition === RaftPeerDefinition ? { ...definition, fullName: 'none' } : definition);
    return { client, close: channel.close };
  };
  await quorum.run(stock.join(quorum.leader, { dial: withoutStream }));
  await quorum.converge();
  return stock;
}

test.each(Array.from({ length: 20 }, (_, i) => i))(
  'writes work again within 2 s of a power cut of the leader (seed %i)',
  async (seed) => {
    const quorum = await Quorum.of(3, { seed });
    const { leader } = quorum;
    await quorum.clock.advance(seed * 37);
    leader.powerOff();
    expect(await timeToNextWrite(quorum, leader)).toBeLessThan(2000);
  },
);

test('a leader that was killed and is back at once is not waited for', async () => {
  const quorum = await Quorum.of(3);
  quorum.managers[0].kill();
  await quorum.run(quorum.managers[0].start());
  expect(await timeToNextWrite(quorum)).toBeLessThan(2000);
});

test('a leader that gets no time for 4 s, again and again, stays the leader', async () => {
  const quorum = await Quorum.of(3);
  const { leader } = quorum;
  const { head } = leader;
  for (let i = 0; i < 3; i++) {
    leader.pause();
    await quorum.clock.advance(4000);
    leader.resume();
    await quorum.put(`write${i}`);
  }
  expect(head.signal.aborted).toBe(false);
});

test('a leader that stays frozen is replaced in the end', async () => {
  const quorum = await Quorum.of(3);
  const { leader } = quorum;
  leader.pause();
  expect(await timeToNextWrite(quorum, leader)).toBeLessThan(8000);
  leader.resume();
  await quorum.converge();
  expect(leader.names()).toEqual(['after']);
});

test('a follower whose own event loop stalled does not campaign', async () => {
  const quorum = await Quorum.of(3);
  const follower = quorum.managers[1];
  follower.pause();
  await quorum.clock.advance(20_000);
  follower.clock.resume();
  await quorum.clock.advance(50);
  expect([follower.core.election, follower.core.leaderId]).toEqual([undefined, quorum.leader.core.id]);
});

test('a slow disk delays writes, but not heartbeats', async () => {
  const quorum = await Quorum.of(3);
  const { head } = quorum.leader;
  for (const { disk } of quorum.managers) disk.syncMs = () => 8000;
  await quorum.put('slow');
  expect(head.signal.aborted).toBe(false);
});

test("timing is Docker's while a stock manager is a member, and ours once it has gone", async () => {
  const quorum = await Quorum.of(3);
  const stock = await addStock(quorum);
  await quorum.put('one');
  await quorum.converge();
  expect(stock.names()).toEqual(['one']);
  const [a] = quorum.managers;
  expect(a.raft.members().map(({ implementation }) => implementation)).toEqual([
    'starling',
    'starling',
    'starling',
    'stock',
  ]);
  a.powerOff();
  expect(await timeToNextWrite(quorum, a)).toBeGreaterThan(9000);

  await quorum.run(a.start());
  await quorum.converge();
  const ours = quorum.managers.find((manager) => manager.leading && manager !== stock);
  if (!ours) await quorum.run(stock.raft.transferLeadership());
  await quorum.converge();
  await quorum.run(quorum.leader.raft.remove(stock.name));
  await quorum.clock.until(() => stock.ending);
  await quorum.converge();
  const { leader } = quorum;
  const start = quorum.clock.monotonic();
  leader.powerOff();
  await quorum.put('two');
  expect(quorum.clock.monotonic() - start).toBeLessThan(2000);
});

test('that a missing manager is one of ours is remembered across a restart', async () => {
  const quorum = await Quorum.of(3);
  await quorum.clock.advance(100);
  for (const manager of quorum.managers) manager.powerOff();
  await quorum.run(Promise.all(quorum.managers.slice(1).map((manager) => manager.start())));
  expect(await timeToNextWrite(quorum)).toBeLessThan(2000);
});

test('the tick flags count seconds', async () => {
  const quorum = await Quorum.of(3, { options: { heartbeatTick: 1, electionTick: 4 } });
  const { leader } = quorum;
  await quorum.put('before');
  leader.powerOff();
  const ms = await timeToNextWrite(quorum, leader);
  expect(ms).toBeGreaterThan(3900);
  expect(ms).toBeLessThan(6200);
  await expect(quorum.add().open({ heartbeatTick: 4 })).rejects.toThrow('must be greater than --heartbeat-tick');
  await expect(quorum.add().open({ electionTick: 0 })).rejects.toThrow('--election-tick must be a whole number');
});
