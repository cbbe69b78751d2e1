// V8 keeps the heap that a burst of work has grown. It gives that back only minutes later, if it takes the process for idle.
import type { Clock } from '../runtime/clock.js';
import { sleep } from '../runtime/waiting.js';

export const LOOK_EVERY_MS = 10_000;
const IDLE_SHARE = 0.05;
const WORTH_BYTES = 4 * 2 ** 20;
/** A collection stops the process for about a millisecond for each megabyte, several times over. */
const MAX_HEAP_BYTES = 64 * 2 ** 20;

export interface Heap {
  cpuMs(): number;
  /** What V8 has taken from the system. */
  bytes(): number;
  collect(): Promise<void>;
}

export const ownHeap: Heap = {
  cpuMs() {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1000;
  },
  bytes: () => process.memoryUsage().heapTotal,
  // Only this collection also shrinks the heap, on every Node. The session is inside the process, and opens no port.
  async collect() {
    if (!process.features.inspector) return;
    const session = new (await import('node:inspector')).Session();
    session.connect();
    await new Promise((done) => session.post('HeapProfiler.collectGarbage', () => setImmediate(done)));
    session.disconnect();
  },
};

/** Shrinks a small heap once after each burst. `wanted` is false on a manager, which should stay ready for the next. */
export async function shrinkWhenIdle(
  clock: Clock,
  wanted: () => boolean,
  signal: AbortSignal,
  heap = ownHeap,
): Promise<void> {
  let settled = 0;
  while (!signal.aborted) {
    const before = heap.cpuMs();
    await sleep(clock, LOOK_EVERY_MS, signal);
    if (signal.aborted || heap.cpuMs() - before > IDLE_SHARE * LOOK_EVERY_MS || !wanted()) continue;
    const bytes = heap.bytes();
    if (bytes > settled + WORTH_BYTES && bytes <= MAX_HEAP_BYTES) {
      await heap.collect();
      settled = heap.bytes();
    }
  }
}
