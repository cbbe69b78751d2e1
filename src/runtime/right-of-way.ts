// A small change needs several turns of the event loop, and would wait in each for a slice of every long job. So long
// jobs pause while a caller waits for one.
import type { Clock, Timer } from './clock.js';

/** After this long the jobs get a slice anyway. */
export const LONGEST_PAUSE_MS = 60;
/** Pauses are paid for by the time between them, so callers who never stop still leave the jobs a third of it. */
const PAUSE_PER_MS = 2;
const MOST_CREDIT_MS = 200;
/** A call that takes longer is waiting for something else than this thread. */
export const LONGEST_CLAIM_MS = 200;

class RightOfWay {
  readonly #claims = new Set<{ readonly until: number }>();
  readonly #paused: (() => void)[] = [];
  #timer: Timer | undefined;
  /** How long the jobs may still be paused, as of `#countedAt`. */
  #creditMs = MOST_CREDIT_MS;
  #countedAt = Number.NEGATIVE_INFINITY;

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
      if (!this.isClaimed && this.#timer) this.clock.defer(() => this.clock.defer(this.#resume));
    };
  }

  /** As `clock.defer`, for the next slice of a long job. */
  defer(slice: () => void): void {
    this.clock.defer(() => {
      if (!this.#timer && (!this.isClaimed || this.#count() < 1)) return slice();
      this.#paused.push(slice);
      this.#timer ??= this.clock.after(Math.min(this.#creditMs, LONGEST_PAUSE_MS), this.#resume);
    });
  }

  #count(): number {
    const now = this.clock.monotonic();
    const change = (now - this.#countedAt) * (this.#timer ? -1 : PAUSE_PER_MS);
    this.#countedAt = now;
    this.#creditMs = Math.max(0, Math.min(this.#creditMs + change, MOST_CREDIT_MS));
    return this.#creditMs;
  }

  readonly #resume = (): void => {
    this.#count();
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
