import { notFound } from '../../api/errors.js';
import type { Objects } from '../../api/objects.js';
import type { View } from '../../store/view.js';

/** Throws NotFound. */
export function byIdOrName<K extends 'service' | 'network'>(view: View, kind: K, reference: string): Objects[K] {
  const object = view.get(kind, reference) ?? view.byName(kind, reference);
  if (!object) throw notFound(`${kind} ${reference} not found`);
  return object;
}
