// A small change needs several turns of the event loop, and would wait in each for a slice of every long job. So long
// jobs pause while a caller waits for one.
import type { Clock, Timer } from './clock.js';

/** After this long the jobs get a slice anyway. */
export const LONGEST_PAUSE_MS = 60;
/** From then on they get one this often, so that callers who never stop cannot starve them. */
export const SHORT_PAUSE_MS = 10;
/** A call that takes longer is waiting for something else than this thread. */
export const LONGEST_CLAIM_MS = 200;

class RightOfWay {
  readonly #claims = new Set<{ readonly until: number }>();
  readonly #paused: (() => void)[] = [];
  #timer: Timer | undefined;
  #pauseMs = LONGEST_PAUSE_MS;

  constructor(private readonly clock: Clock) {}

  get isClaimed(): boolean {
    for (const claim of this.#claims) {
      if (claim.until > this.clock.monotonic()) return true;
      this.#claims.delete(claim);
    }
    return false;
  }

  /** Returns the function that gives it up. */
  claim(): () => void {
    const claim = { until: this.clock.monotonic() + LONGEST_CLAIM_MS };
    this.#claims.add(claim);
    return () => {
      this.#claims.delete(claim);
      // The answer takes two more turns to leave.
      if (this.isClaimed) return;
      this.#pauseMs = LONGEST_PAUSE_MS;
      if (this.#timer) this.clock.defer(() => this.clock.defer(this.#resume));
    };
  }

  /** As `clock.defer`, for the next slice of a long job. */
  defer(slice: () => void): void {
    this.clock.defer(() => {
      if (!this.#timer && !this.isClaimed) return slice();
      this.#paused.push(slice);
      this.#timer ??= this.clock.after(this.#pauseMs, () => {
        this.#pauseMs = SHORT_PAUSE_MS;
        this.#resume();
      });
    });
  }

  readonly #resume = (): void => {
    this.#timer?.cancel();
    this.#timer = undefined;
    for (const slice of this.#paused.splice(0)) slice();
  };
}

const byClock = new WeakMap<Clock, RightOfWay>();

/** One for each event loop, which is what a clock stands for. */
export function rightOfWay(clock: Clock): RightOfWay {
  if (!byClock.has(clock)) byClock.set(clock, new RightOfWay(clock));
  return byClock.get(clock) as RightOfWay;
}
