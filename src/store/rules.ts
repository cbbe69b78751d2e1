import { alreadyExists, failedPrecondition, invalidArgument, notFound } from '../api/errors.js';
import { nameOf } from '../api/objects.js';
import type { Resource } from '../api/swarmkit.js';
import type { View } from '../model/view.js';
import { type Action, CREATE, REMOVE, UPDATE } from './actions.js';

/** Throws for an action that would make a stock follower drop its whole entry. */
export function checkAction(view: View, { verb, kind, object }: Action): void {
  const exists = view.get(kind, object.id) !== undefined;
  if (verb === CREATE && exists) throw alreadyExists(`a ${kind} with the ID ${object.id} already exists`);
  if (verb !== CREATE && !exists) throw notFound(`${kind} ${object.id} not found`);
  if (verb === REMOVE) return;
  if (verb === UPDATE && kind === 'extension') throw failedPrecondition('an extension cannot be updated');
  const namesake = view.byName(kind, nameOf(object));
  if (namesake && namesake.id !== object.id) {
    throw alreadyExists(`name conflicts with an existing object: ${kind} ${nameOf(namesake)} already exists`);
  }
  if (kind === 'resource' && !view.byName('extension', (object as Resource).kind)) {
    throw invalidArgument(`kind ${(object as Resource).kind} is not a registered extension`);
  }
}
