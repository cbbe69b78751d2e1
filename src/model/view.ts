// The cluster's objects, as the rules of this folder read them.
import type { Kind, Objects } from '../api/objects.js';
import type { Cluster } from '../api/swarmkit.js';
import type { IndexName } from './indexes.js';

/** Objects are immutable and shared: never change one. Lists are the caller's own, in no particular order. */
export interface View {
  get<K extends Kind>(kind: K, id: string): Objects[K] | undefined;
  /** In any letter case. Nodes and tasks have no unique name, and are never found here. */
  byName<K extends Kind>(kind: K, name: string): Objects[K] | undefined;
  all<K extends Kind>(kind: K): Objects[K][];
  /** By one of the indexes in indexes.ts. */
  find<K extends Kind>(kind: K, index: IndexName<K>, key: string): Objects[K][];
  count(kind: Kind): number;
}

/** Reads see its own writes. Each write sets `meta`, and returns the object as stored. */
export interface Writer extends View {
  /** Throws AlreadyExists if the ID or the name is taken. */
  create<K extends Kind>(kind: K, object: Objects[K]): Objects[K];
  update<K extends Kind>(kind: K, object: Objects[K]): Objects[K];
  remove(kind: Kind, id: string): void;
}

/** The one Cluster object. It is missing only until the founder's first entry, or a joiner's, is applied. */
export function clusterOf(view: View): Cluster | undefined {
  return view.all('cluster')[0];
}
