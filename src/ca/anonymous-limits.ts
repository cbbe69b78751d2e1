// Bounds on how often one host may make the calls that need no certificate.
import type { Call } from '../api/calls.js';
import { Code, hasCode, resourceExhausted } from '../api/errors.js';
import type { Clock } from '../runtime/clock.js';
import { RateLimit } from './rate-limit.js';

/** Thousands of nodes may join at once from behind one address, with three calls each. */
export const CALL_LIMIT = { burst: 15_000, perSecond: 500 };
export const REFUSAL_LIMIT = { burst: 100, perSecond: 5 };
const PAUSE_MS = 1000;

type Handler<Request, Response> = (request: Request, call: Call) => Promise<Response>;
export type Guard = <Request, Response>(handler: Handler<Request, Response>) => Handler<Request, Response>;

/** A host that is refused too often is not heard at all for a second, which spares the work of refusing it. */
export function anonymousGuard(clock: Clock): Guard {
  const calls = new RateLimit(clock, CALL_LIMIT);
  const refusals = new RateLimit(clock, REFUSAL_LIMIT);
  const paused = new Set<string>();
  return (handler) => async (request, call) => {
    if (call.caller.identity) return handler(request, call);
    const host = call.caller.address.replace(/:\d+$/, '');
    if (paused.has(host) || !calls.take(host)) {
      throw resourceExhausted(`too many calls without a certificate from ${host}: try again in a moment`);
    }
    try {
      return await handler(request, call);
    } catch (error) {
      if (hasCode(error, Code.InvalidArgument, Code.NotFound, Code.PermissionDenied) && !refusals.take(host)) {
        paused.add(host);
        clock.after(PAUSE_MS, () => paused.delete(host));
      }
      throw error;
    }
  };
}
