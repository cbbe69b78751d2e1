// What a leader sends at short intervals and not at once, since under steady writes each message costs more than its bytes.
import type { Clock, Timer } from '../runtime/clock.js';
import type { Leader } from './core/leader.js';
import type { Log } from './core/log.js';

const INTERVAL_MS = 10;

/**
 * A write to a quiet log goes to every follower. Further ones go to the quickest majority, and to the rest once an
 * interval: so a follower that stalls delays a write by one interval, and loses its place. The commit index travels
 * with the entries, and gets a message of its own only after an interval without any.
 */
export class SendPacer {
  #timer: Timer | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly core: { readonly leader: Leader | undefined; readonly log: Log },
    private readonly wake: () => void,
  ) {}

  /** Call it when entries have been sent or committed. */
  keepGoing(): void {
    const { leader, log } = this.core;
    if (this.#timer || !leader?.followers.size) return;
    const { lastIndex } = log;
    leader.sparing = true;
    this.#timer = this.clock.after(INTERVAL_MS, () => {
      this.#timer = undefined;
      leader.sparing = false;
      const { leader: current } = this.core;
      current?.flush();
      if (log.lastIndex === lastIndex) current?.announceCommit();
      else this.keepGoing();
      this.wake();
    });
  }

  stop(): void {
    this.#timer?.cancel();
  }
}
