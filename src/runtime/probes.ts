// Where the core announces its work, for metrics. With no listener a probe costs next to nothing.
import type { Call } from '../api/calls.js';
import { Listeners } from './signals.js';

export const probes = {
  /** A manager has taken a call. A stream of responses has no `answer`, and lasts until the call's signal aborts. */
  call: new Listeners<[{ path: string; call: Call; answer: Promise<unknown> | undefined }]>(),
  refusal: new Listeners<[{ path: string; refusal: unknown }]>(),
  proposal: new Listeners<[{ bytes: number; actions: number; committed: Promise<void> }]>(),
  step: new Listeners<[{ stage: string; ms: number }]>(),
  snapshot: new Listeners<[Promise<unknown>]>(),
};
