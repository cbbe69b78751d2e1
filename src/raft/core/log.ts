import type { Entry } from '../../api/raftpb.js';
import { changesMembership, sizeOf } from './messages.js';

export interface Position {
  readonly index: number;
  readonly term: number;
}

/** The entries in memory. Invariant: base.index <= applied <= commit <= lastIndex, but during a restore. */
export class Log {
  commit: number;
  /** Behind `base` while a leader's snapshot is being restored. */
  applied: number;
  #base: Position;
  #entries: Entry[];
  /** The first entry that has not been handed to the disk. */
  #unsaved: number;

  /** `base` is the last entry that a snapshot covers. */
  constructor(base: Position, entries: readonly Entry[], commit: number) {
    this.#base = base;
    this.#entries = [...entries];
    this.#unsaved = this.lastIndex + 1;
    this.commit = Math.max(commit, base.index);
    this.applied = base.index;
  }

  get baseIndex(): number {
    return this.#base.index;
  }

  get lastIndex(): number {
    return this.#base.index + this.#entries.length;
  }

  get lastTerm(): number {
    return this.#entries.at(-1)?.Term ?? this.#base.term;
  }

  entryAt(index: number): Entry | undefined {
    return index > this.#base.index ? this.#entries[index - this.#base.index - 1] : undefined;
  }

  /** Undefined where the log is compacted, and past its end. */
  termAt(index: number): number | undefined {
    return index === this.#base.index ? this.#base.term : this.entryAt(index)?.Term;
  }

  /** The entries from `first` on that fit in `maxBytes`, and always one if there is one. */
  from(first: number, maxBytes = Number.POSITIVE_INFINITY): Entry[] {
    const taken: Entry[] = [];
    let bytes = 0;
    for (let entry = this.entryAt(first); entry; entry = this.entryAt(entry.Index + 1)) {
      bytes += sizeOf(entry);
      if (bytes > maxBytes && taken.length > 0) break;
      taken.push(entry);
    }
    return taken;
  }

  /** Whether a candidate whose log ends there holds all that ours could have committed. */
  isCoveredBy({ index, term }: Position): boolean {
    return term > this.lastTerm || (term === this.lastTerm && index >= this.lastIndex);
  }

  /** The index of the last unapplied change of membership at or before `index`, or 0. */
  unappliedChangeUpTo(index: number): number {
    for (let at = index; at > Math.max(this.applied, this.#base.index); at--) {
      if (changesMembership(this.entryAt(at) as Entry)) return at;
    }
    return 0;
  }

  append(entry: Entry): void {
    this.#entries.push(entry);
  }

  /** Takes a leader's entries, which follow one that we hold. Ours are dropped only from the first that differs. */
  merge(entries: readonly Entry[]): void {
    for (const entry of entries) {
      if (this.termAt(entry.Index) === entry.Term) continue;
      if (entry.Index <= this.commit) throw new Error(`the leader contradicts committed entry ${entry.Index}`);
      this.#entries.length = entry.Index - this.#base.index - 1;
      this.#entries.push(entry);
      this.#unsaved = Math.min(this.#unsaved, entry.Index);
    }
  }

  commitTo(index: number): void {
    if (index > this.commit) this.commit = index;
  }

  takeUnsaved(): Entry[] {
    const entries = this.from(this.#unsaved);
    this.#unsaved = this.lastIndex + 1;
    return entries;
  }

  /** Drops every entry for a leader's snapshot. */
  resetTo(base: Position): void {
    this.#base = base;
    this.#entries = [];
    this.#unsaved = base.index + 1;
    this.commit = base.index;
  }

  /** Forgets the entries up to `index`, which a snapshot on disk covers. */
  compactTo(index: number): void {
    const term = this.termAt(index);
    if (term === undefined) return;
    this.#entries = this.#entries.slice(index - this.#base.index);
    this.#base = { index, term };
  }
}
