import { ApiError, Code, resourceExhausted, unavailable } from '../api/errors.js';
import { Queue } from '../runtime/queue.js';
import { onAbort } from '../runtime/signals.js';
import type { Change, Commit } from './view.js';

const HISTORY_BYTES = 8 * 1024 * 1024;
const MAX_BACKLOG_BYTES = 32 * 1024 * 1024;
/** What holding an entry costs beyond its encoded size. */
const COMMIT_OVERHEAD = 512;

export interface WatchOptions {
  readonly signal: AbortSignal;
  /** Replays the entries after this index first. */
  readonly after?: number;
  /** Entries with no matching change are left out. */
  readonly filter?: (change: Change) => boolean;
}

interface Watcher {
  offer(commit: Commit): void;
  fail(error: ApiError): void;
}

const costOf = (commit: Commit): number => commit.bytes + COMMIT_OVERHEAD;

/** Recent entries, and the queues of those who follow them. A queue holds references, never copies. */
export class Watches {
  readonly #watchers = new Set<Watcher>();
  readonly #history = new Map<number, Commit>();
  #historyBytes = 0;
  /** The history holds every change after this index. */
  #horizon = 0;

  get count(): number {
    return this.#watchers.size;
  }

  /** Oldest first. */
  recent(): Commit[] {
    return [...this.#history.values()];
  }

  publish(commit: Commit): void {
    this.#history.set(commit.index, commit);
    this.#historyBytes += costOf(commit);
    // Trimmed in bulk: finding a Map's first entry walks past every one that was deleted.
    if (this.#historyBytes > HISTORY_BYTES * 1.25) this.#trim();
    for (const watcher of this.#watchers) watcher.offer(commit);
  }

  /** The state jumped to a snapshot, so the changes in between are unknown. */
  reset(index: number): void {
    this.#history.clear();
    this.#historyBytes = 0;
    this.#horizon = index;
    const error = unavailable('this manager caught up from a snapshot: list the objects and watch again');
    for (const watcher of this.#watchers) watcher.fail(error);
  }

  open({ signal, after, filter }: WatchOptions): AsyncIterable<Commit> {
    if (after !== undefined && after < this.#horizon) {
      const advice = `the oldest that a watch can resume from is ${this.#horizon}; list the objects and watch from there`;
      throw new ApiError(Code.OutOfRange, `version ${after} is too old: ${advice}`);
    }
    let backlog = 0;
    const close = (error?: ApiError): void => {
      this.#watchers.delete(watcher);
      queue.abort(error);
    };
    const queue = new Queue<Commit>({
      onTake: (commit) => {
        backlog -= costOf(commit);
      },
      onLeave: () => {
        withdraw();
        close();
      },
    });
    const watcher: Watcher = {
      fail: close,
      offer(commit) {
        if (after !== undefined && commit.index <= after) return;
        const changes = filter ? commit.changes.filter(filter) : commit.changes;
        if (changes.length === 0) return;
        backlog += costOf(commit);
        if (backlog <= MAX_BACKLOG_BYTES) queue.push({ ...commit, changes });
        else close(resourceExhausted('the watch was not read fast enough: list the objects and watch again'));
      },
    };
    this.#watchers.add(watcher);
    if (after !== undefined) for (const commit of this.#history.values()) watcher.offer(commit);
    const withdraw = onAbort(signal, () => close());
    return queue;
  }

  #trim(): void {
    for (const [index, commit] of this.#history) {
      if (this.#historyBytes <= HISTORY_BYTES) return;
      this.#history.delete(index);
      this.#historyBytes -= costOf(commit);
      this.#horizon = index;
    }
  }
}
