import type { Kind, Objects } from '../api/objects.js';
import type { View } from '../model/view.js';
import type { Term } from '../store/term.js';
import { existing } from './lookup.js';

/** The committed state, once it holds every write that was acknowledged before this call. */
export async function read({ head, store }: Term): Promise<View> {
  await head.barrier();
  return store.committed;
}

export async function readOne<K extends Kind>(term: Term, kind: K, id: string): Promise<Objects[K]> {
  return existing(await read(term), kind, id);
}
