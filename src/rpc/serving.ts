// What the servers of gRPC and of trunks share.
import type { Call, Caller } from '../api/calls.js';
import { ApiError, Code } from '../api/errors.js';
import { systemClock } from '../runtime/clock.js';
import type { Logger } from '../runtime/logger.js';
import { childController } from '../runtime/signals.js';
import { nextTurn } from '../runtime/waiting.js';
import { asApiError, type Invoke } from './local.js';

export interface ServingOptions {
  readonly log: Logger;
  readonly invoke: Invoke;
  readonly maxMessageBytes: number;
  readonly maxCallsPerConnection: number;
}

/** Says who makes a call, from its connection and its metadata. It throws to refuse, before the request is read. */
export type Identify = (metadata: (name: string) => string | undefined) => Caller;

/** The largest request that a manager takes from a node. */
export const MAX_REQUEST_BYTES = 8 * 1024 * 1024;

/** gRPC carries the text in a header, and peers drop a connection whose headers are too large. */
const MAX_DETAILS_LENGTH = 2000;

/** A longer answer goes in pieces, between which those to other calls get through. */
export const PIECE_BYTES = 256 * 1024;

export async function* piecesOf(answer: Buffer): AsyncGenerator<Buffer> {
  for (let at = 0; at < answer.length; at += PIECE_BYTES) {
    yield answer.subarray(at, at + PIECE_BYTES);
    await nextTurn(systemClock);
  }
}

export const GONE = new ApiError(Code.Canceled, 'the caller has gone');

export class IncomingCall implements Call {
  gone = false;
  #controller: AbortController | undefined;

  constructor(readonly caller: Caller) {}

  get signal(): AbortSignal {
    this.#controller ??= childController();
    if (this.gone) this.#controller.abort(GONE);
    return this.#controller.signal;
  }

  /** The caller has gone, or has its answer. */
  leave(): void {
    this.gone = true;
    this.#controller?.abort(GONE);
  }
}

/** What a caller is told of a failure. One that no handler meant is logged. */
export function statusOf(err: unknown, path: string, log: Logger): { code: number; details: string } {
  if (!(err instanceof ApiError)) log.error({ err, method: path }, 'a call failed unexpectedly');
  const { code, message } = asApiError(err);
  // Through a Buffer, since cutting the text can split a surrogate pair.
  return { code, details: Buffer.from(message.slice(0, MAX_DETAILS_LENGTH)).toString() };
}
