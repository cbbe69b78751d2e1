// Finds the object that a request is about.
import { notFound } from '../api/errors.js';
import type { Kind, Objects } from '../api/objects.js';
import type { Version } from '../api/swarmkit.js';
import { required, shown } from '../model/checks.js';
import type { View } from '../model/view.js';
import type { Transaction } from '../store/view.js';

export function existing<K extends Kind>(view: View, kind: K, id: string): Objects[K] {
  const object = view.get(kind, required(id, `${kind} ID`));
  if (!object) throw notFound(`${kind} ${shown(id)} not found`);
  return object;
}

/** The object that an update is for, if it is still at the version that the caller read. */
export function unchanged<K extends Kind>(
  tx: Transaction,
  kind: K,
  id: string,
  version: Version | undefined,
): Objects[K] {
  const { index } = required(version, `${kind} version`);
  const object = existing(tx, kind, id);
  tx.checkVersion(kind, id, index);
  return object;
}

/** Throws NotFound. */
export function byIdOrName<K extends 'service' | 'network'>(view: View, kind: K, reference: string): Objects[K] {
  const object = view.get(kind, reference) ?? view.byName(kind, reference);
  if (!object) throw notFound(`${kind} ${shown(reference)} not found`);
  return object;
}
