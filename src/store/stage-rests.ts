import type { Clock } from '../runtime/clock.js';

const FIRST_REST_MS = 1000;
const LONGEST_REST_MS = 60_000;

/**
 * A stage whose write ended a term would make the same write in the next. So it sits out the start of that term, for
 * longer each time, and the leader meanwhile takes the calls that can remove the cause.
 */
export class StageRests {
  readonly #rests = new Map<string, { readonly ms: number; readonly until: number }>();

  constructor(private readonly clock: Clock) {}

  endedTerm(stage: string): void {
    const now = this.clock.monotonic();
    const last = this.#rests.get(stage);
    const ms = last && now < last.until + LONGEST_REST_MS ? Math.min(2 * last.ms, LONGEST_REST_MS) : FIRST_REST_MS;
    this.#rests.set(stage, { ms, until: now + ms });
  }

  msLeft(stage: string): number {
    return Math.max(0, (this.#rests.get(stage)?.until ?? 0) - this.clock.monotonic());
  }
}
