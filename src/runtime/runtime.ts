import { type Clock, systemClock } from './clock.js';
import type { Logger } from './logger.js';
import { type Random, systemRandom } from './random.js';

/** The core reaches time and chance only through this, so that one seed replays a whole cluster. */
export interface Runtime {
  readonly clock: Clock;
  readonly random: Random;
  readonly log: Logger;
  /** The logger before it was given a module's name, since pino would write a second name beside the first. */
  readonly unnamedLog?: Logger;
}

export function systemRuntime(log: Logger): Runtime {
  return { clock: systemClock, random: systemRandom, log };
}

/** The same runtime, with a module's name on its log lines. */
export function forModule(runtime: Runtime, module: string): Runtime {
  const { unnamedLog = runtime.log } = runtime;
  return { ...runtime, unnamedLog, log: unnamedLog.child({ module }) };
}
