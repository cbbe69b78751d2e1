import { messageOf } from '../../api/errors.js';
import type { Timer } from '../../runtime/clock.js';
import type { Runtime } from '../../runtime/runtime.js';
import { onAbort } from '../../runtime/signals.js';
import { Backoff } from '../../runtime/waiting.js';

/** Runs a job that makes things as they should be: one run at a time, and again after a failure until it works. */
export class Reconciler {
  readonly #backoff: Backoff;
  #running: Promise<void> = Promise.resolve();
  #next: Promise<void> | undefined;
  #retry: Timer | undefined;
  #complaint = '';

  /** `what` completes "cannot …". */
  constructor(
    private readonly runtime: Runtime,
    private readonly signal: AbortSignal,
    private readonly what: string,
    private readonly job: () => Promise<void>,
  ) {
    this.#backoff = new Backoff(runtime.random, 100, 10_000);
    onAbort(signal, () => this.#retry?.cancel());
  }

  /** Settles as the first run does that starts after this call. Nobody need wait for it. */
  request(): Promise<void> {
    this.#next ??= this.#running.then(() => this.#run());
    this.#running = this.#next.catch(() => {});
    return this.#next;
  }

  idle(): Promise<void> {
    return this.#running;
  }

  async #run(): Promise<void> {
    this.#next = undefined;
    this.#retry?.cancel();
    if (this.signal.aborted) return;
    try {
      await this.job();
      this.#backoff.reset();
      this.#complaint = '';
    } catch (error) {
      const complaint = `cannot ${this.what}: ${messageOf(error)}`;
      if (!this.signal.aborted) {
        if (complaint !== this.#complaint) this.runtime.log.warn(complaint);
        this.#retry = this.runtime.clock.after(this.#backoff.next(), () => void this.request());
      }
      this.#complaint = complaint;
      throw new Error(complaint, { cause: error });
    }
  }
}
