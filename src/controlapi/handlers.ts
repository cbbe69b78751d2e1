import type { Call, Handlers } from '../api/calls.js';
import { permissionDenied } from '../api/errors.js';
import type { ControlDefinition } from '../api/swarmkit.js';

/** The part of the Control service that one file answers. */
export type ControlHandlers = Partial<Handlers<typeof ControlDefinition>>;

export function nodeIdOf({ caller }: Pick<Call, 'caller'>): string {
  if (!caller.identity) throw permissionDenied('this call needs a node certificate');
  return caller.identity.nodeId;
}
