import { type Clock, systemClock } from './clock.js';
import type { Logger } from './logger.js';
import { type Random, systemRandom } from './random.js';

/** The core reaches time and chance only through this, so that one seed replays a whole cluster. */
export interface Runtime {
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Logger;
}

export function systemRuntime(log: Logger): Runtime {
  return { clock: systemClock, random: systemRandom, log };
}

/** The same runtime, with a module's name on its log lines. */
export function forModule(runtime: Runtime, module: string): Runtime {
  return { ...runtime, log: runtime.log.child({ module }) };
}
