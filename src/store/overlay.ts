import type { Kind, Objects, StoredObject } from '../api/objects.js';
import type { IndexName } from '../model/indexes.js';
import { perKind, Tables } from '../model/tables.js';
import type { View } from '../model/view.js';

/** Writes that are not committed yet, laid over the committed state. Opening one costs nothing. */
export class Overlay implements View {
  readonly #written = new Tables();
  /** For each ID that is written or removed here, the entry that last did so. */
  readonly #entries = perKind(() => new Map<string, number>());

  constructor(protected readonly base: View) {}

  get<K extends Kind>(kind: K, id: string): Objects[K] | undefined {
    return (this.#entries[kind].has(id) ? this.#written : this.base).get(kind, id);
  }

  byName<K extends Kind>(kind: K, name: string): Objects[K] | undefined {
    return this.find(kind, 'name' as IndexName<K>, name.toLowerCase())[0];
  }

  all<K extends Kind>(kind: K): Objects[K][] {
    return this.#merge(kind, (view) => view.all(kind));
  }

  find<K extends Kind>(kind: K, index: IndexName<K>, key: string): Objects[K][] {
    return this.#merge(kind, (view) => view.find(kind, index, key));
  }

  count(kind: Kind): number {
    let hidden = 0;
    for (const id of this.#entries[kind].keys()) if (this.base.get(kind, id)) hidden++;
    return this.base.count(kind) - hidden + this.#written.count(kind);
  }

  /** Stores an object, or removes it when none is given, until the entry at `index` is committed. */
  put(kind: Kind, id: string, object: StoredObject | undefined, index: number): void {
    this.#entries[kind].set(id, index);
    this.#written.put(kind, id, object);
  }

  /** Forgets a write that the base now holds, unless a later entry has written the object again. */
  settle(kind: Kind, id: string, index: number): void {
    if (this.#entries[kind].get(id) !== index) return;
    this.#entries[kind].delete(id);
    this.#written.put(kind, id, undefined);
  }

  /** Returns a function that takes back the writes to this object from now on. */
  checkpoint(kind: Kind, id: string): () => void {
    const index = this.#entries[kind].get(id);
    const object = this.#written.get(kind, id);
    return () => {
      if (index === undefined) this.#entries[kind].delete(id);
      else this.#entries[kind].set(id, index);
      this.#written.put(kind, id, object);
    };
  }

  #merge<K extends Kind>(kind: K, select: (view: View) => Objects[K][]): Objects[K][] {
    const entries = this.#entries[kind];
    const below = select(this.base);
    return entries.size === 0 ? below : below.filter(({ id }) => !entries.has(id)).concat(select(this.#written));
  }
}
