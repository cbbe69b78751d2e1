import type { Clock } from './clock.js';
import type { Random } from './random.js';
import { rightOfWay } from './right-of-way.js';
import { onAbort } from './signals.js';

export interface Deferred<T> {
  readonly promise: Promise<T>;
  resolve(value: T): void;
  reject(reason: unknown): void;
}

/** Its rejection counts as handled, since nobody may be waiting. */
export function deferred<T = void>(): Deferred<T> {
  let resolve!: (value: T) => void;
  let reject!: (reason: unknown) => void;
  const promise = new Promise<T>((onValue, onError) => {
    resolve = onValue;
    reject = onError;
  });
  promise.catch(() => {});
  return { promise, resolve, reject };
}

/** Resolves after `ms`, or early when the signal aborts. It never rejects, so check the signal after it. */
export function sleep(clock: Clock, ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const timer = clock.after(ms, () => {
      withdraw();
      resolve();
    });
    const withdraw = onAbort(signal, () => {
      timer.cancel();
      resolve();
    });
  });
}

/** Settles as `work` does, or rejects with `timedOut()` after `ms`. The work itself goes on. */
export function within<T>(clock: Clock, ms: number, work: Promise<T>, timedOut: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = clock.after(ms, () => reject(timedOut()));
    work.then(resolve, reject).finally(() => timer.cancel());
  });
}

/** Between the slices of a long job. */
export function nextTurn(clock: Clock): Promise<void> {
  return new Promise((resolve) => rightOfWay(clock).defer(resolve));
}

/** How long one job may hold the event loop before heartbeats get their turn. */
export const SLICE_MS = 3;

/** Visits every item, giving the event loop back every few milliseconds. */
export async function forEachSliced<T>(clock: Clock, items: Iterable<T>, visit: (item: T) => void): Promise<void> {
  let deadline = clock.monotonic() + SLICE_MS;
  let visited = 0;
  for (const item of items) {
    visit(item);
    if (++visited % 64 === 0 && clock.monotonic() > deadline) {
      await nextTurn(clock);
      deadline = clock.monotonic() + SLICE_MS;
    }
  }
}

/** For items that each take long enough to be worth a look at the clock. */
export async function mapSliced<T, R>(clock: Clock, items: Iterable<T>, map: (item: T) => R): Promise<R[]> {
  const results: R[] = [];
  let deadline = clock.monotonic() + SLICE_MS;
  for (const item of items) {
    results.push(map(item));
    if (clock.monotonic() < deadline) continue;
    await nextTurn(clock);
    deadline = clock.monotonic() + SLICE_MS;
  }
  return results;
}

/** The first touch of new memory is slow, so even a copy of many megabytes is a long job. */
export async function concatSliced(clock: Clock, chunks: readonly Buffer[]): Promise<Buffer> {
  const whole = Buffer.allocUnsafe(chunks.reduce((sum, { length }) => sum + length, 0));
  let filled = 0;
  await mapSliced(clock, chunks, (chunk) => {
    filled += chunk.copy(whole, filled);
  });
  return whole;
}

/** Doubling delays with jitter, so that many retrying callers spread out. */
export class Backoff {
  #failures = 0;

  constructor(
    private readonly random: Random,
    private readonly firstMs: number,
    private readonly maxMs: number,
  ) {}

  next(): number {
    const ceiling = Math.min(this.firstMs * 2 ** this.#failures++, this.maxMs);
    return ceiling * (0.5 + this.random.fraction() / 2);
  }

  reset(): void {
    this.#failures = 0;
  }
}

/** Wakes one loop. A wake-up that comes while the loop is busy is kept for its next wait. */
export class Wakeup {
  #pending = false;
  #waiter: (() => void) | undefined;

  wake(): void {
    if (this.#waiter) this.#waiter();
    else this.#pending = true;
  }

  /** Also resolves when the signal aborts. */
  wait(signal?: AbortSignal): Promise<void> {
    if (this.#pending || signal?.aborted) {
      this.#pending = false;
      return Promise.resolve();
    }
    return new Promise((resolve) => {
      this.#waiter = () => {
        this.#waiter = undefined;
        withdraw();
        resolve();
      };
      const withdraw = onAbort(signal, this.#waiter);
    });
  }
}
