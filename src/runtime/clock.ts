export interface Timer {
  cancel(): void;
}

export interface Clock {
  /** Milliseconds since 1970. It can jump: use it for what is stored or shown. */
  now(): number;
  /** Milliseconds that only go forward: use it for time-outs. */
  monotonic(): number;
  after(ms: number, callback: () => void): Timer;
  /** Runs the callback at the end of this turn of the event loop, once waiting I/O has been served. */
  defer(callback: () => void): void;
}

/** Node fires a longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => Date.now(),
  monotonic: () => performance.now(),
  after(ms, callback) {
    let handle: NodeJS.Timeout;
    const arm = (left: number): void => {
      handle =
        left > LONGEST_TIMER_MS
          ? setTimeout(arm, LONGEST_TIMER_MS, left - LONGEST_TIMER_MS)
          : setTimeout(callback, Math.max(Math.ceil(left), 0));
    };
    arm(ms);
    return { cancel: () => clearTimeout(handle) };
  },
  defer: (callback) => void setImmediate(callback),
};
