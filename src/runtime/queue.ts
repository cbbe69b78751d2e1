import { Wakeup } from './waiting.js';

/** Turns pushed items into a stream for one reader. The writer bounds it, by looking at `length`. */
export class Queue<T> implements AsyncIterable<T> {
  #incoming: T[] = [];
  /** Reversed, so that taking the oldest is cheap. */
  #outgoing: T[] = [];
  #ending: { readonly error?: unknown } | undefined;
  readonly #wakeup = new Wakeup();

  /** `onTake` is called after the reader has taken an item, and `onLeave` when it stops reading. */
  constructor(private readonly hooks: { onTake?(item: T): void; onLeave?(): void } = {}) {}

  get length(): number {
    return this.#incoming.length + this.#outgoing.length;
  }

  get ended(): boolean {
    return this.#ending !== undefined;
  }

  push(item: T): void {
    if (this.#ending) return;
    this.#incoming.push(item);
    this.#wakeup.wake();
  }

  /** The reader gets what is queued, and then the end or the error. */
  end(error?: unknown): void {
    this.#ending ??= { error };
    this.#wakeup.wake();
  }

  /** Like `end`, but drops what is queued. */
  abort(error?: unknown): void {
    // What lost its tail must not end as if it were whole.
    if (error !== undefined && this.length > 0) this.#ending = { error };
    this.#incoming = [];
    this.#outgoing = [];
    this.end(error);
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<T> {
    try {
      while (this.length > 0 || !this.#ending) {
        if (this.length === 0) await this.#wakeup.wait();
        else yield this.#take();
      }
      if (this.#ending.error !== undefined) throw this.#ending.error;
    } finally {
      this.abort();
      this.hooks.onLeave?.();
    }
  }

  #take(): T {
    if (this.#outgoing.length === 0) [this.#outgoing, this.#incoming] = [this.#incoming.reverse(), this.#outgoing];
    const item = this.#outgoing.pop() as T;
    this.hooks.onTake?.(item);
    return item;
  }
}
