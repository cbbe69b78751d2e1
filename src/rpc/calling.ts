// What the callers of gRPC and of trunks share.
import { ApiError, Code } from '../api/errors.js';
import { encode } from '../api/wire.js';
import type { Method } from './local.js';

export const encodeRequest = ({ raw, requestType }: Method, request: unknown): Buffer =>
  raw ? (request as Buffer) : encode(requestType, request);

export const decodeResponse = ({ raw, responseType }: Method, bytes: Buffer): unknown =>
  raw ? bytes : responseType.decode(bytes);

/** No connection was made, so the call was certainly not received. */
export class Unreachable extends ApiError {
  constructor(message: string) {
    super(Code.Unavailable, message);
  }
}
