// Finds objects by what users type: a name, an ID or the start of one.

import { notFound } from '../api/errors.js';
import { nameOf, type Objects, taskName } from '../api/objects.js';
import type * as api from '../api/swarmkit.js';
import { didYouMean } from '../compose/notation/suggest.js';
import { retryOnConflict } from '../rpc/conflicts.js';
import { type Filters, findMatches, type Listed, listObjects } from '../rpc/lookup.js';
import type { Context } from './context.js';
import { usageError } from './errors.js';

export function list<K extends Listed>(context: Context, kind: K, filters: Filters = {}): Promise<Objects[K][]> {
  return listObjects(context.control, kind, filters);
}

export function displayName(object: Objects[Listed]): string {
  if ('desiredState' in object) return taskName(object);
  return nameOf(object) || ((object as api.Node).description?.hostname ?? '');
}

export async function find<K extends Listed>(context: Context, kind: K, reference: string): Promise<Objects[K]> {
  if (reference === '') throw usageError(`the name of the ${kind} is empty`);
  const matches = await findMatches(context.control, kind, reference);
  if (matches.length > 1)
    throw usageError(`${kind} ${reference} is ambiguous (${matches.length} matches found): use its ID`);
  if (matches[0]) return matches[0];
  const names = kind === 'task' ? [] : (await list(context, kind)).map(displayName);
  throw notFound(`${kind} ${reference} not found${didYouMean(reference, names)}`);
}

const MAX_ATTEMPTS = 10;

/** Reads an object and writes a change to it, again from the start if something else changed it in between. */
export async function change<K extends Listed, T>(
  context: Context,
  kind: K,
  reference: string,
  write: (object: Objects[K]) => Promise<T>,
): Promise<T> {
  let id: string | undefined;
  return retryOnConflict(MAX_ATTEMPTS, async () => {
    const object = await find(context, kind, id ?? reference);
    id = object.id;
    return write(object);
  });
}

export type Namer = (id: string) => string;

/** Names the objects with these IDs. An ID stays as it is if its object is gone, or with --no-resolve. */
export async function namer(context: Context, kind: Listed, ids: Iterable<string>): Promise<Namer> {
  const idPrefixes = [...new Set(ids)].filter(Boolean);
  if (context.flags.on('no-resolve') || idPrefixes.length === 0) return (id) => id;
  const objects = await list(context, kind, idPrefixes.length > 100 ? {} : { idPrefixes });
  const names = new Map(objects.map((object) => [object.id, displayName(object)]));
  return (id) => names.get(id) || id;
}
