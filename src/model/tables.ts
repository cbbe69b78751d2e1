import { KINDS, type Kind, type Objects, type StoredObject } from '../api/objects.js';
import { INDEXES, type IndexDefinition, type IndexName } from './indexes.js';
import type { View } from './view.js';

/** Most keys have one object, so a lone ID is kept without a set around it. */
class Index {
  readonly #ids = new Map<string, string | Set<string>>();

  constructor(private readonly definition: IndexDefinition<StoredObject>) {}

  ids(key: string): Iterable<string> {
    const ids = this.#ids.get(key);
    return typeof ids === 'string' ? [ids] : (ids ?? []);
  }

  replace(id: string, before: StoredObject | undefined, after: StoredObject | undefined): void {
    if (before && after && this.definition.source(before) === this.definition.source(after)) return;
    if (before) {
      const keys = this.definition.keys(before);
      if (typeof keys === 'string') this.#delete(keys, id);
      else for (const key of keys) this.#delete(key, id);
    }
    if (after) {
      const keys = this.definition.keys(after);
      if (typeof keys === 'string') this.#add(keys, id);
      else for (const key of keys) this.#add(key, id);
    }
  }

  #add(key: string, id: string): void {
    if (key === '') return;
    const ids = this.#ids.get(key);
    if (ids === undefined) this.#ids.set(key, id);
    else if (typeof ids === 'string') this.#ids.set(key, new Set([ids, id]));
    else ids.add(id);
  }

  #delete(key: string, id: string): void {
    const ids = this.#ids.get(key);
    if (ids === id || (typeof ids === 'object' && ids.delete(id) && ids.size === 0)) this.#ids.delete(key);
  }
}

class Table {
  readonly objects = new Map<string, StoredObject>();
  readonly indexes: ReadonlyMap<string, Index>;
  readonly allIndexes: readonly Index[];

  constructor(kind: Kind) {
    const definitions = INDEXES[kind] as Record<string, IndexDefinition<StoredObject>>;
    this.indexes = new Map(Object.entries(definitions).map(([name, definition]) => [name, new Index(definition)]));
    this.allIndexes = [...this.indexes.values()];
  }
}

export function perKind<T>(make: (kind: Kind) => T): Record<Kind, T> {
  return Object.fromEntries(KINDS.map((kind) => [kind, make(kind)])) as Record<Kind, T>;
}

/** Objects by kind and ID, with their indexes. It checks nothing. */
export class Tables implements View {
  #tables = perKind((kind) => new Table(kind));

  get<K extends Kind>(kind: K, id: string): Objects[K] | undefined {
    return this.#tables[kind].objects.get(id) as Objects[K] | undefined;
  }

  byName<K extends Kind>(kind: K, name: string): Objects[K] | undefined {
    return this.find(kind, 'name' as IndexName<K>, name.toLowerCase())[0];
  }

  all<K extends Kind>(kind: K): Objects[K][] {
    return [...this.#tables[kind].objects.values()] as Objects[K][];
  }

  find<K extends Kind>(kind: K, index: IndexName<K>, key: string): Objects[K][] {
    const { objects, indexes } = this.#tables[kind];
    const found: Objects[K][] = [];
    for (const id of indexes.get(index)?.ids(key) ?? []) found.push(objects.get(id) as Objects[K]);
    return found;
  }

  count(kind: Kind): number {
    return this.#tables[kind].objects.size;
  }

  /** Stores an object, or removes it when none is given. Returns what was there. */
  put(kind: Kind, id: string, object: StoredObject | undefined): StoredObject | undefined {
    const { objects, allIndexes } = this.#tables[kind];
    const before = objects.get(id);
    if (object) objects.set(id, object);
    else objects.delete(id);
    for (const index of allIndexes) index.replace(id, before, object);
    return before;
  }

  /** Takes over another's contents in one step, so that views of this one stay valid. */
  replaceWith(other: Tables): void {
    this.#tables = other.#tables;
  }
}
