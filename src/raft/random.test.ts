// The whole of raft/ under seeded faults. RAFT_SEEDS=2000 runs more of them.
import { expect, test } from 'vitest';
import { Quorum } from '../../test/support/quorum.js';

const SEEDS = Array.from({ length: Number(process.env.RAFT_SEEDS ?? 12) }, (_, i) => i + 1);

test.each(SEEDS)('no acknowledged write is lost and no read is stale (seed %i)', async (seed) => {
  const settings = { snapshotInterval: 15, logEntriesForSlowFollowers: 3 };
  const quorum = await Quorum.of(seed % 2 ? 3 : 5, { seed, settings });
  const { network, clock, managers } = quorum;
  const { fraction } = quorum.runtime.random;
  const pick = (items) => items[Math.floor(fraction() * items.length)];
  const acknowledged = [];
  const stale = [];
  const ignore = () => {};
  network.delayMs = () => fraction() * 10;
  network.loss = 0.002;
  for (const { disk } of managers) disk.syncMs = () => fraction() * 10;

  async function revive(manager) {
    if (manager.clock && !manager.ending) {
      if (manager.raft && !manager.core && quorum.leader) await manager.join(quorum.leader);
      return;
    }
    const raft = await manager.open();
    if (raft.damage) stale.push(raft.damage);
    if (raft.hasState) await raft.resume();
  }

  const faults = [
    (manager) => manager.powerOff(),
    (manager) => manager.kill(),
    (manager) => manager.disk.crashAtWrite(1 + Math.floor(fraction() * 30), () => manager.died(true)),
    (manager) => manager.clock && manager.pause(),
    (manager) =>
      network.partition(
        [manager.host],
        managers.filter((other) => other !== manager).map(({ host }) => host),
      ),
    (manager) => network.cut(manager.host, pick(managers).host),
    (manager) => (manager.disk.capacity = manager.disk.usedBytes + fraction() * 500),
    (manager) => manager.keys.rotate(),
    (manager) => manager.leading && manager.raft.transferLeadership().catch(ignore),
    (manager) => quorum.leader?.raft.remove(manager.name).catch(ignore),
  ];
  function mend() {
    network.heal();
    for (const manager of managers) {
      manager.disk.capacity = Number.POSITIVE_INFINITY;
      manager.resume();
      revive(manager).catch(ignore);
    }
  }

  for (let step = 0; step < 300; step++) {
    if (step % 40 === 39) mend();
    else if (fraction() < 0.06) pick(faults)((fraction() < 0.5 && quorum.leader) || pick(managers));
    for (const manager of managers.filter(({ leading }) => leading)) {
      const name = `${step}-${manager.name}`;
      const { store } = manager;
      const latest = acknowledged.at(-1);
      manager.put(name).then(() => acknowledged.push(name), ignore);
      manager.head.barrier().then(() => latest && !store.committed.get('config', latest) && stale.push(latest), ignore);
    }
    await clock.advance(fraction() * 200);
  }

  network.loss = 0;
  for (let round = 0; round < 3 || quorum.running.length < managers.length; round++) {
    expect(round).toBeLessThan(30);
    mend();
    for (const manager of managers) manager.disk.crashAtWrite(0);
    await clock.advance(1000);
  }
  await quorum.put('last');
  await quorum.converge();
  expect(stale).toEqual([]);
  expect(acknowledged.length).toBeGreaterThan(10);
  expect(quorum.leader.names()).toEqual(expect.arrayContaining(acknowledged));
  expect(new Set(managers.map((manager) => manager.digest())).size).toBe(1);
  const unexpected = quorum.runtime.log.errors().filter(({ message }) => !message.includes('disk is full'));
  expect(unexpected).toEqual([]);
});
