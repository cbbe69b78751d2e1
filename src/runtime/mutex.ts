/** Runs asynchronous jobs one at a time, in the order of arrival. One that fails does not stop the next. */
export class Mutex {
  #last: Promise<unknown> = Promise.resolve();

  /** A job that waits for another job of the same mutex waits forever. */
  run<T>(job: () => Promise<T>): Promise<T> {
    const result = this.#last.then(job);
    this.#last = result.catch(() => {});
    return result;
  }

  /** Resolves once the jobs that were queued before this call have ended, however they did. */
  async idle(): Promise<void> {
    await this.#last;
  }
}
