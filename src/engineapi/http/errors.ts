// The status of a refusal, which may be the Engine's.
import { EngineError, EngineUnreachable } from '../../engine/client.js';
import { statusOf } from '../../http/errors.js';
import type { Reply } from '../../http/reply.js';

/** Undefined for an error that nobody meant to throw. */
export function refusalStatus(error: unknown): number | undefined {
  if (error instanceof EngineError) return error.status;
  return error instanceof EngineUnreachable ? 503 : statusOf(error);
}

/** For `.catch`: a refusal as the reply that the client will get. */
export function errorReply(error: unknown): Reply {
  const status = refusalStatus(error);
  if (status === undefined) throw error;
  return { status, json: { message: (error as Error).message } };
}
