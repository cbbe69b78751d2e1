import type { Handlers } from '../api/calls.js';
import type { ControlDefinition } from '../api/swarmkit.js';

/** The part of the Control service that one file answers. */
export type ControlHandlers = Partial<Handlers<typeof ControlDefinition>>;
