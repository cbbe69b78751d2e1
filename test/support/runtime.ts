// A clock, randomness and a logger that a test controls.
import { createCipheriv, createHash } from 'node:crypto';
import { setImmediate as microtasksDone } from 'node:timers/promises';

export const START_TIME = Date.UTC(2025, 0, 1);

/** Time moves only in `advance` and `until`. Promises settle between any two events, as in a real event loop. */
export class SimulatedClock {
  /** Added to `now`, to make the wall clock jump. */
  skew = 0;
  #time = 0;
  /** Latest first. Events of the same time run in the order that they were added. */
  #events = [];

  now = () => START_TIME + this.#time + this.skew;
  monotonic = () => this.#time;
  defer = (callback) => void this.after(0, callback);

  after = (ms, callback) => {
    const event = { time: this.#time + Math.max(0, ms), callback };
    let [low, high] = [0, this.#events.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.#events[middle].time > event.time) low = middle + 1;
      else high = middle;
    }
    this.#events.splice(low, 0, event);
    return {
      cancel: () => {
        const position = this.#events.indexOf(event);
        if (position >= 0) this.#events.splice(position, 1);
      },
    };
  };

  get pendingTimers() {
    return this.#events.length;
  }

  /** Runs all that is due within `ms`. With no argument, all that is due now. */
  async advance(ms = 0) {
    const end = this.#time + ms;
    await microtasksDone();
    while (await this.#step(end));
    this.#time = end;
  }

  /** Runs events until the condition holds. */
  async until(condition, limitMs = 600_000) {
    const end = this.#time + limitMs;
    await microtasksDone();
    while (!condition()) {
      if (!(await this.#step(end))) throw new Error(`not within ${limitMs} simulated ms: ${condition}`);
    }
  }

  /** Runs events until the promise settles, and settles as it does. */
  async run(promise, limitMs = 600_000) {
    let settled = false;
    const done = () => {
      settled = true;
    };
    promise.then(done, done);
    await this.until(() => settled, limitMs);
    return promise;
  }

  async #step(end) {
    if (!(this.#events.at(-1)?.time <= end)) return false;
    const { time, callback } = this.#events.pop();
    this.#time = Math.max(this.#time, time);
    callback();
    await microtasksDone();
    return true;
  }
}

export function seededRandom(seed) {
  const stream = createCipheriv('aes-256-ctr', createHash('sha256').update(String(seed)).digest(), Buffer.alloc(16));
  let pool = Buffer.alloc(0);
  let used = 0;
  /** Makes sure that the pool holds the stream's next bytes, and gives their offset. */
  function take(length) {
    if (used + length > pool.length) {
      pool = Buffer.concat([pool.subarray(used), stream.update(Buffer.alloc(length + 8192))]);
      used = 0;
    }
    used += length;
    return used - length;
  }
  return {
    bytes(length) {
      const start = take(length);
      return Buffer.from(pool.subarray(start, start + length));
    },
    fraction() {
      const start = take(4);
      return pool.readUInt32LE(start) / 2 ** 32;
    },
  };
}

/** Keeps its lines in `lines`. TEST_LOG=1 prints them too. */
export function recordingLogger(lines = [], context = {}) {
  const method = (level) => (fields, message) => {
    const line =
      message === undefined ? { level, ...context, message: fields } : { level, ...context, ...fields, message };
    lines.push(line);
    if (process.env.TEST_LOG) console.log(line);
  };
  return {
    lines,
    errors: () => lines.filter(({ level }) => level === 'error'),
    debug: method('debug'),
    info: method('info'),
    warn: method('warn'),
    error: method('error'),
    child: (fields) => recordingLogger(lines, { ...context, ...fields }),
  };
}

export function simulatedRuntime(seed = 1) {
  return { clock: new SimulatedClock(), random: seededRandom(seed), log: recordingLogger() };
}
