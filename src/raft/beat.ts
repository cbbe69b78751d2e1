// What a leader sends on a short beat and not at once, since under steady writes each message costs more than its bytes.
import type { Clock, Timer } from '../runtime/clock.js';
import type { Leader } from './core/leader.js';
import type { Log } from './core/log.js';

const BEAT_MS = 10;

/**
 * A write to a quiet log goes to every follower. Further ones go to the quickest majority, and to the rest once a
 * beat: so a follower that stalls delays a write by one beat, and loses its place. The commit index travels with
 * the entries, and gets a message of its own only after a beat without any.
 */
export class Beat {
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
    this.#timer = this.clock.after(BEAT_MS, () => {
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
