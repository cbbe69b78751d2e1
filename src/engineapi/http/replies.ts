// Replies that hold Docker's JSON, as the request's version of the API has it.
import type { Reply } from '../../http/reply.js';
import { type Shape, toJson } from '../convert/shape.js';
import type { ApiVersion } from '../convert/version.js';

export function objectReply<T>(shape: Shape<T>, value: T, version: ApiVersion): Reply {
  return { status: 200, json: toJson(shape, value, version) };
}

export function listReply<T>(shape: Shape<T>, values: readonly T[], version: ApiVersion): Reply {
  function* items(): Generator<unknown> {
    for (const value of values) yield toJson(shape, value, version);
  }
  return { status: 200, items: items() };
}
