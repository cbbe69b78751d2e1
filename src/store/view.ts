// How the rest of Starling reads and writes the store.
import type { Kind, Objects } from '../api/objects.js';
import type { View, Writer } from '../model/view.js';

export interface Transaction extends Writer {
  /** The entry that this transaction goes into, and so the version of all that it writes. */
  readonly index: number;
  readonly now: number;
  /** Throws unless `version`, which a caller read, is committed and is still the object's version. */
  checkVersion(kind: Kind, id: string, version: number): void;
}

export interface ChangeOf<K extends Kind> {
  readonly kind: K;
  readonly id: string;
  /** Absent in a creation. */
  readonly before: Objects[K] | undefined;
  /** Absent in a removal. */
  readonly after: Objects[K] | undefined;
}

export type Change = { [K in Kind]: ChangeOf<K> }[Kind];

/** One committed entry. */
export interface Commit {
  readonly index: number;
  readonly changes: readonly Change[];
  /** The size of the entry, which bounds what holding on to it costs. */
  readonly bytes: number;
}

/** A loop of the leader that turns changes into further writes, in the same entry where they fit. */
export interface Stage {
  readonly name: string;
  /**
   * Told of each write to the head, its own too, right after the transaction. It notes the change and must not write.
   * If it throws, the stage has missed a change, and so the term ends.
   */
  changed(change: Change): void;
  /** Does about a millisecond of work with `Head.write`. Returns false if there was nothing to do. */
  step(): boolean;
}

/** The committed state plus all that this leader has proposed since. It lives for one term. */
export interface Head extends View {
  /** Aborts when the term ends. All that was derived from the head must go with it. */
  readonly signal: AbortSignal;
  /** The stages have more to do, or a large entry is not committed yet. */
  readonly busy: boolean;
  /**
   * Runs a synchronous transaction once there is room, and answers once its entry is committed. One that
   * writes nothing or throws answers once what it saw is known to be committed. It may write about 1.2 MB.
   */
  transact<T>(run: (tx: Transaction) => T): Promise<T>;
  /** Like `transact`, for a reply: gives the returned object as its entry left it, with the stages' changes. */
  save<K extends Kind>(kind: K, run: (tx: Transaction) => Objects[K]): Promise<Objects[K]>;
  /** For a stage's `step`: runs the transaction now, and does not wait for its commit. */
  write<T>(run: (tx: Transaction) => T): T;
  /** Closes the open batch, so that the next transaction gets a higher index. */
  cut(): void;
  /** Once this resolves, the committed state holds every write that was acknowledged before the call. */
  barrier(): Promise<void>;
  /** Stages take steps in turn, in the order added, at the end of every turn in which something changed. */
  addStage(stage: Stage): void;
  /** Has the stages take steps although nothing changed: for a stage's timers. */
  wake(): void;
  /** Ends the term, because what was derived from the head can no longer be trusted. The next term derives it anew. */
  resign(): void;
}
