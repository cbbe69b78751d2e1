import { rpcPolicy } from '../api/rpcs.js';
import type { Clock } from '../runtime/clock.js';
import { rightOfWay } from '../runtime/right-of-way.js';
import type { Invoke } from './local.js';

/** Gives a change that somebody asked for the right of way over listings, snapshots and the traffic of nodes. */
export function changesFirst(clock: Clock, next: Invoke): Invoke {
  const way = rightOfWay(clock);
  return (method, input, call) => {
    const output = next(method, input, call);
    if (output instanceof Promise && !method.requestStream && rpcPolicy(method.path).audited) {
      const giveUp = way.claim();
      output.then(giveUp, giveUp);
    }
    return output;
  };
}
