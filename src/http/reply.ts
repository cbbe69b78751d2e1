import { once } from 'node:events';
import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { Clock } from '../runtime/clock.js';
import { nextTurn } from '../runtime/waiting.js';
import { stringifyJson } from './json.js';

export type Chunks = AsyncIterable<Buffer | string>;

/** It has at most one of `json`, `items` and `body`. */
export interface Reply {
  readonly status: number;
  readonly headers?: OutgoingHttpHeaders;
  readonly json?: unknown;
  /** A JSON array, whose items are made only as fast as the client reads them. */
  readonly items?: Iterable<unknown>;
  readonly body?: Buffer | string | Chunks;
}

export const OK: Reply = { status: 200 };
export const NO_CONTENT: Reply = { status: 204 };

const SLICE_CHARACTERS = 64 * 1024;

async function* sliced(clock: Clock, items: Iterable<unknown>): AsyncGenerator<string> {
  let text = '[';
  let separator = '';
  for (const item of items) {
    text += separator + stringifyJson(item);
    separator = ',';
    if (text.length < SLICE_CHARACTERS) continue;
    yield text;
    text = '';
    await nextTurn(clock);
  }
  yield `${text}]\n`;
}

/** The same reply, with its JSON turned into a body. */
export function rendered(clock: Clock, reply: Reply): Reply {
  const { status, json, items } = reply;
  if (json === undefined && !items) return reply;
  const headers = { ...reply.headers, 'content-type': 'application/json' };
  return { status, headers, body: items ? sliced(clock, items) : `${stringifyJson(json)}\n` };
}

export function isStream(body: Reply['body']): body is Chunks {
  return typeof body === 'object' && !Buffer.isBuffer(body);
}

/** Headers that are already set stay. A stream is pulled only while the client reads, so a slow one costs no memory. */
export async function send(
  response: ServerResponse,
  { status, headers = {}, body }: Reply,
  signal: AbortSignal,
): Promise<void> {
  response.statusCode = status;
  for (const [name, value] of Object.entries(headers)) {
    if (value !== undefined && !response.hasHeader(name)) response.setHeader(capitalized(name), value);
  }
  if (!isStream(body)) return void response.end(body);
  // Clients act on the headers alone: `docker run` starts its container once `wait` has sent them.
  response.flushHeaders();
  for await (const chunk of body) {
    if (!response.write(chunk)) await once(response, 'drain', { signal });
  }
  response.end();
}

/** As Go writes them, for scripts that search the text. */
export function capitalized(header: string): string {
  return header.replace(/(^|-)[a-z]/g, (start) => start.toUpperCase());
}
