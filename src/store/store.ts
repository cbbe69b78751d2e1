import { messageOf } from '../api/errors.js';
import type { Leadership, StateMachine } from '../api/replication.js';
import { Tables } from '../model/tables.js';
import type { View } from '../model/view.js';
import { probes } from '../runtime/probes.js';
import type { Runtime } from '../runtime/runtime.js';
import { Listeners } from '../runtime/signals.js';
import { type Action, decodeEntry, REMOVE } from './actions.js';
import { LeaderHead } from './head.js';
import { checkAction } from './rules.js';
import { decodeSnapshot, encodeSnapshot } from './snapshot.js';
import { StageRests } from './stage-rests.js';
import type { Change, Commit, Head } from './view.js';
import { Watches, type WatchOptions } from './watches.js';

/** One manager's copy of the cluster's state. Replication drives it; while it leads, a Head writes to it. */
export class Store implements StateMachine {
  readonly #tables = new Tables();
  readonly #watches = new Watches();
  readonly #onCommit = new Listeners<[Commit]>();
  readonly #onRestore = new Listeners();
  readonly #onLead = new Listeners<[Head]>();
  #index = 0;
  #head: LeaderHead | undefined;
  readonly #rests: StageRests;

  constructor(private readonly runtime: Runtime) {
    this.#rests = new StageRests(runtime.clock);
  }

  /** What reads, watches, assignments and every side effect follow. */
  get committed(): View {
    return this.#tables;
  }

  /** The last entry that was applied. */
  get index(): number {
    return this.#index;
  }

  get watcherCount(): number {
    return this.#watches.count;
  }

  /**
   * Calls back in step with the committed state, for each entry that changed it. Keep the listener short. If it lives
   * by the head's signal and throws, the term ends.
   */
  onCommit(listener: (commit: Commit) => void, signal: AbortSignal): void {
    this.#onCommit.add((commit) => {
      try {
        listener(commit);
      } catch (err) {
        this.runtime.log.error({ err, index: commit.index }, 'a listener failed on a committed entry');
        if (signal === this.#head?.signal) this.#head.resign();
      }
    }, signal);
  }

  /** Calls back when a snapshot has replaced the state. That never happens while this manager leads. */
  onRestore(listener: () => void, signal: AbortSignal): void {
    this.#onRestore.add(listener, signal);
  }

  /** Calls back at the start of each term that this manager leads. */
  onLead(listener: (head: Head) => void, signal: AbortSignal): void {
    this.#onLead.add(listener, signal);
  }

  /**
   * Follows the entries from this call on, until the signal aborts. Throws OutOfRange if `after` is too old.
   * A reader that falls far behind gets ResourceExhausted, and holds up no one.
   */
  watch(options: WatchOptions): AsyncIterable<Commit> {
    return this.#watches.open(options);
  }

  /** The entries that a watch could still resume from, oldest first. */
  recent(): Commit[] {
    return this.#watches.recent();
  }

  apply(index: number, data?: Buffer): void {
    const head = this.#head;
    const own = head?.proposedAt(index);
    const changes = own ? own.writes.map((write) => this.#put(write)) : data ? this.#applyForeign(index, data) : [];
    this.#index = index;
    if (own) head?.retire(own);
    if (changes.length === 0) return;
    const commit = { index, changes, bytes: data?.length ?? 0 };
    this.#onCommit.emit(commit);
    this.#watches.publish(commit);
  }

  snapshot(): Promise<Buffer[]> {
    const encoded = encodeSnapshot(this.runtime.clock, this.#tables);
    probes.snapshot.emit(encoded);
    return encoded;
  }

  async restore(index: number, snapshot: Buffer): Promise<void> {
    this.#tables.replaceWith(await decodeSnapshot(this.runtime.clock, snapshot));
    this.#index = index;
    this.#watches.reset(index);
    this.#onRestore.emit();
  }

  lead(leadership: Leadership): void {
    this.#head = new LeaderHead(this.runtime, this, leadership, this.#rests);
    this.#onLead.emit(this.#head);
  }

  flush(): void {
    this.#head?.cut();
  }

  async drain(): Promise<void> {
    await this.#head?.drain();
  }

  /** As on a stock follower, one action that fails drops the whole entry. Anything else would split the replicas. */
  #applyForeign(index: number, data: Buffer): Change[] {
    const changes: Change[] = [];
    try {
      const actions = decodeEntry(data);
      if (!actions) throw new Error('it holds an action of an unknown kind');
      for (const action of actions) {
        checkAction(this.#tables, action);
        changes.push(this.#put(action));
      }
      return changes;
    } catch (error) {
      for (const { kind, id, before } of changes.reverse()) this.#tables.put(kind, id, before);
      this.runtime.log.error({ index, cause: messageOf(error) }, 'skipped a log entry that cannot be applied');
      return [];
    }
  }

  #put({ verb, kind, object }: Action): Change {
    const after = verb === REMOVE ? undefined : object;
    return { kind, id: object.id, before: this.#tables.put(kind, object.id, after), after } as Change;
  }
}
