import { expect, it } from 'vitest';
import { SimulatedClock } from '../../test/support/runtime.js';
import { LOOK_EVERY_MS, ownHeap, shrinkWhenIdle } from './idle-memory.js';

const MB = 2 ** 20;

it('collects once after each burst, and never on a busy node, a large heap or a manager', async () => {
  const [clock, life] = [new SimulatedClock(), new AbortController()];
  const node = { cpuMs: 0, bytes: 0, wanted: true };
  const heap = { cpuMs: () => node.cpuMs, bytes: () => node.bytes, collect: async () => (node.bytes = 15 * MB) };
  const done = shrinkWhenIdle(clock, () => node.wanted, life.signal, heap);
  async function megabytesAfter(change) {
    Object.assign(node, change);
    await clock.advance(LOOK_EVERY_MS);
    return node.bytes / MB;
  }
  expect(await megabytesAfter({ bytes: 30 * MB, cpuMs: 1000 })).toBe(30);
  expect(await megabytesAfter({})).toBe(15);
  expect(await megabytesAfter({ bytes: 17 * MB })).toBe(17);
  expect(await megabytesAfter({ bytes: 200 * MB })).toBe(200);
  expect(await megabytesAfter({ bytes: 30 * MB, wanted: false })).toBe(30);
  expect(await megabytesAfter({ wanted: true })).toBe(15);
  life.abort();
  await done;
  expect(clock.pendingTimers).toBe(0);
});

it("gives this process's garbage back", async () => {
  const garbage = Array.from({ length: 1_000_000 }, (_, i) => ({ i }));
  const grown = ownHeap.bytes();
  garbage.length = 0;
  await ownHeap.collect();
  expect(ownHeap.bytes()).toBeLessThan(grown - 20 * MB);
});
