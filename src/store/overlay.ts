import type { Kind, Objects, StoredObject } from '../api/objects.js';
import type { IndexName } from '../model/indexes.js';
import { perKind, Tables } from '../model/tables.js';
import type { View } from '../model/view.js';

/** The last write to an ID, by the entry at `index`. A removal has no object. */
export interface Written {
  readonly index: number;
  readonly object: StoredObject | undefined;
}

/** Writes that are not committed yet, laid over the committed state. Opening one costs nothing. */
export class Overlay implements View {
  readonly #written = perKind(() => new Map<string, Written>());
  /** Most tasks are committed before anyone searches for them, so an object is indexed only when a search comes. */
  readonly #indexed = new Tables();
  readonly #unindexed = perKind(() => new Set<string>());

  constructor(protected readonly base: View) {}

  get<K extends Kind>(kind: K, id: string): Objects[K] | undefined {
    const written = this.#written[kind].get(id);
    return written ? (written.object as Objects[K] | undefined) : this.base.get(kind, id);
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
    let count = this.base.count(kind);
    for (const [id, { object }] of this.#written[kind]) count += (object ? 1 : 0) - (this.base.get(kind, id) ? 1 : 0);
    return count;
  }

  /** Lays a write over the base until its entry is committed. Returns the one that it replaces, to put back. */
  put(kind: Kind, id: string, write: Written | undefined): Written | undefined {
    const written = this.#written[kind];
    const before = written.get(id);
    if (write) {
      written.set(id, write);
      this.#unindexed[kind].add(id);
    } else {
      written.delete(id);
      this.#unindexed[kind].delete(id);
      if (this.#indexed.get(kind, id)) this.#indexed.put(kind, id, undefined);
    }
    return before;
  }

  /** Forgets a write that the base now holds, unless a later entry has written the object again. */
  settle(kind: Kind, id: string, index: number): void {
    if (this.#written[kind].get(id)?.index === index) this.put(kind, id, undefined);
  }

  #merge<K extends Kind>(kind: K, select: (view: View) => Objects[K][]): Objects[K][] {
    const written = this.#written[kind];
    const below = select(this.base);
    if (written.size === 0) return below;
    const unindexed = this.#unindexed[kind];
    if (unindexed.size > 0) {
      for (const id of unindexed) this.#indexed.put(kind, id, written.get(id)?.object);
      unindexed.clear();
    }
    const merged = below.filter(({ id }) => !written.has(id));
    for (const object of select(this.#indexed)) merged.push(object);
    return merged;
  }
}
