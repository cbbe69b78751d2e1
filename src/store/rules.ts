import { alreadyExists, failedPrecondition, invalidArgument, notFound } from '../api/errors.js';
import { nameOf, type StoredObject } from '../api/objects.js';
import type { Resource } from '../api/swarmkit.js';
import type { View } from '../model/view.js';
import { type Action, CREATE, REMOVE, UPDATE } from './actions.js';

/** Throws for an action that would make a stock follower drop its whole entry. Returns the object as it is. */
export function checkAction(view: View, { verb, kind, object }: Action): StoredObject | undefined {
  const stored = view.get(kind, object.id);
  if (verb === CREATE && stored) throw alreadyExists(`a ${kind} with the ID ${object.id} already exists`);
  if (verb !== CREATE && !stored) throw notFound(`${kind} ${object.id} not found`);
  // Tasks may share a name.
  if (verb === REMOVE || kind === 'task') return stored;
  if (verb === UPDATE && kind === 'extension') throw failedPrecondition('an extension cannot be updated');
  const namesake = view.byName(kind, nameOf(object));
  if (namesake && namesake.id !== object.id) {
    throw alreadyExists(`name conflicts with an existing object: ${kind} ${nameOf(namesake)} already exists`);
  }
  if (kind === 'resource' && !view.byName('extension', (object as Resource).kind)) {
    throw invalidArgument(`kind ${(object as Resource).kind} is not a registered extension`);
  }
  return stored;
}
