// A client for the local Docker Engine's HTTP API.
import { Agent, type ClientRequest, type IncomingMessage, request } from 'node:http';
import { type Duplex, Readable } from 'node:stream';
import { errnoOf, invalidArgument, messageOf } from '../api/errors.js';
import { splitHostPort } from '../model/address.js';
import { onAbort } from '../runtime/signals.js';
import { jsonLines, readWhole } from './framing.js';

export const DEFAULT_ENGINE_ADDRESS = 'unix:///var/run/docker.sock';

/** The newest API whose shapes we know. A newer Engine is spoken to in this one. */
const NEWEST_API = '1.47';
const MAX_BODY_BYTES = 64 * 1024 * 1024;
const PING_TIMEOUT_MS = 10_000;
/** Connections are kept for a burst of calls, and for less time than the Engine needs to restart. */
const [KEEP_MS, MAX_KEPT] = [500, 16];

/** The Engine answered, and refused. */
export class EngineError extends Error {
  override readonly name = 'EngineError';

  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

/** The Engine gave no whole answer. The request may or may not have taken effect. */
export class EngineUnreachable extends Error {
  override readonly name = 'EngineUnreachable';
}

export function hasStatus(error: unknown, ...statuses: number[]): error is EngineError {
  return error instanceof EngineError && statuses.includes(error.status);
}

/** For `.catch`: turns these statuses into undefined. */
export function ignoreStatus(...statuses: number[]): (error: unknown) => undefined {
  return (error) => {
    if (hasStatus(error, ...statuses)) return undefined;
    throw error;
  };
}

export interface EngineRequest {
  /** An object, such as `filters`, is sent as JSON. */
  readonly query?: Readonly<Record<string, string | number | boolean | object | undefined>>;
  /** Sent as JSON. */
  readonly body?: unknown;
  /** Sent as it is, in place of `body`. If it throws, the request rejects with that. */
  readonly stream?: AsyncIterable<Buffer>;
  readonly headers?: Readonly<Record<string, string>>;
  /** Aborting rejects with the signal's reason. */
  readonly signal?: AbortSignal;
  /** The longest silence to bear. By default there is no limit. */
  readonly timeoutMs?: number;
  /** Another API version than the negotiated one. Empty sends the path as it is. */
  readonly version?: string;
}

/** Options for `http.request`. */
export type EngineEndpoint = { readonly socketPath: string } | { readonly host: string; readonly port: number };

export function parseEngineAddress(address: string): EngineEndpoint {
  if (/^unix:\/\/./.test(address)) return { socketPath: address.slice('unix://'.length) };
  if (address.startsWith('tcp://')) return splitHostPort(address.slice('tcp://'.length), 2375);
  throw invalidArgument(`invalid Engine address ${JSON.stringify(address)}: expected unix://PATH or tcp://HOST:PORT`);
}

/** Negative if API version `a` is the older one. */
export function compareVersions(a: string, b: string): number {
  const [majorA = 0, minorA = 0] = a.split('.').map(Number);
  const [majorB = 0, minorB = 0] = b.split('.').map(Number);
  return majorA - majorB || minorA - minorB;
}

/** Builds a path whose variable parts stay text: path`/containers/${name}/json`. */
export function path(fixed: TemplateStringsArray, ...parts: string[]): string {
  return String.raw(fixed, ...parts.map(encodeURIComponent));
}

export class Engine {
  readonly endpoint: EngineEndpoint;
  readonly #agent = new Agent({ keepAlive: true, timeout: KEEP_MS, maxFreeSockets: MAX_KEPT });
  #version: Promise<string> | undefined;

  constructor(readonly address: string = DEFAULT_ENGINE_ADDRESS) {
    this.endpoint = parseEngineAddress(address);
  }

  /** The API version in use. It is negotiated again once the Engine has been away, since it may be another one. */
  version(): Promise<string> {
    this.#version ??= this.#negotiate().catch((error: unknown) => {
      this.#version = undefined;
      throw error;
    });
    return this.#version;
  }

  /** The parsed body, or undefined if it is empty. */
  async json<T = void>(method: string, route: string, options: EngineRequest = {}): Promise<T> {
    const text = await this.#text(await this.open(method, route, options), options);
    try {
      return (text === '' ? undefined : JSON.parse(text)) as T;
    } catch {
      throw new EngineError(502, `the Docker Engine answered ${method} ${route} with something that is not JSON`);
    }
  }

  /** A stream of JSON values, one a line, as from `/events` or a pull. */
  async *lines<T>(method: string, route: string, options: EngineRequest = {}): AsyncGenerator<T> {
    yield* jsonLines<T>(this.read(await this.open(method, route, options), options));
  }

  /** Resolves once the headers of a good answer are here. Read it with `read`, or destroy it. */
  async open(method: string, route: string, options: EngineRequest = {}): Promise<IncomingMessage> {
    const { response } = await this.#send(method, route, options);
    return response;
  }

  /** The raw connection of an attach or an exec. */
  async hijack(method: string, route: string, options: EngineRequest = {}): Promise<Duplex> {
    const headers = { ...options.headers, connection: 'Upgrade', upgrade: 'tcp' };
    const { response, socket } = await this.#send(method, route, { ...options, headers });
    if (socket) return socket;
    response.destroy();
    throw new EngineError(502, `the Docker Engine did not upgrade the connection for ${route}`);
  }

  /** A body's chunks, with failures as this client gives them. */
  async *read(body: AsyncIterable<Buffer>, { signal }: EngineRequest = {}): AsyncGenerator<Buffer> {
    try {
      yield* body;
    } catch (error) {
      throw this.#lost(error, signal);
    }
  }

  /** Drops every open request. */
  close(): void {
    this.#agent.destroy();
  }

  async #negotiate(): Promise<string> {
    const response = await this.open('GET', '/_ping', { version: '', timeoutMs: PING_TIMEOUT_MS });
    response.destroy();
    const offered = String(response.headers['api-version']);
    if (!/^\d+\.\d+$/.test(offered)) throw new EngineUnreachable(`${this.address} is not a Docker Engine`);
    return compareVersions(offered, NEWEST_API) < 0 ? offered : NEWEST_API;
  }

  async #send(method: string, route: string, options: EngineRequest): Promise<Answer> {
    const { body, signal, timeoutMs } = options;
    const version = options.version ?? (await this.version());
    signal?.throwIfAborted();
    const outgoing = request({
      ...this.endpoint,
      agent: this.#agent,
      timeout: timeoutMs ?? 0,
      method,
      path: `${version && `/v${version}`}${route}${queryString(options.query)}`,
      headers: { ...(body !== undefined && { 'content-type': 'application/json' }), ...options.headers },
    });
    if (timeoutMs) outgoing.once('timeout', () => outgoing.destroy(new Error(`no answer in ${timeoutMs} ms`)));
    const answered = answerTo(outgoing);
    outgoing.once(
      'close',
      onAbort(signal, () => outgoing.destroy(new Error('cancelled'))),
    );
    const source = options.stream && Readable.from(options.stream, { objectMode: false });
    if (source) {
      source.on('error', (error) => outgoing.destroy(error)).pipe(outgoing);
      outgoing.once('close', () => source.destroy());
    } else outgoing.end(body === undefined ? undefined : JSON.stringify(body));
    const answer = await answered.catch((error: unknown) => {
      throw source?.errored === error ? error : this.#lost(error, signal);
    });
    const status = answer.response.statusCode ?? 0;
    if (status >= 400) throw new EngineError(status, refusal(status, await this.#text(answer.response, options)));
    return answer;
  }

  async #text(response: IncomingMessage, options: EngineRequest): Promise<string> {
    const body = await readWhole(response, MAX_BODY_BYTES).catch((error: unknown) => {
      throw this.#lost(error, options.signal);
    });
    if (!body) throw new EngineError(502, "the Docker Engine's answer is over 64 MiB");
    return body.toString();
  }

  #lost(error: unknown, signal: AbortSignal | undefined): unknown {
    if (signal?.aborted) return signal.reason;
    this.#version = undefined;
    const cause = CAUSES[errnoOf(error) ?? ''] ?? messageOf(error);
    return new EngineUnreachable(`cannot reach the Docker Engine at ${this.address}: ${cause}`, { cause: error });
  }
}

const CAUSES: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such socket. Is it running?',
  ECONNREFUSED: 'the connection was refused. Is it running?',
  EACCES: 'permission denied',
  ECONNRESET: 'it closed the connection',
  EPIPE: 'it closed the connection',
};

interface Answer {
  readonly response: IncomingMessage;
  readonly socket?: Duplex;
}

function answerTo(outgoing: ClientRequest): Promise<Answer> {
  return new Promise((resolve, reject) => {
    outgoing.on('error', reject);
    // A reader sees an error through its iterator. These listeners cover the time before it starts.
    outgoing.on('response', (response) => resolve({ response: response.on('error', () => {}) }));
    outgoing.on('upgrade', (response, socket, head) => {
      socket.allowHalfOpen = true;
      if (head.length > 0) socket.unshift(head);
      resolve({ response, socket: socket.on('error', () => {}) });
    });
  });
}

function queryString(query: EngineRequest['query'] = {}): string {
  const pairs = Object.entries(query).flatMap(([key, value]): [string, string][] =>
    value === undefined ? [] : [[key, typeof value === 'object' ? JSON.stringify(value) : String(value)]],
  );
  return pairs.length > 0 ? `?${new URLSearchParams(pairs)}` : '';
}

function refusal(status: number, body: string): string {
  try {
    const { message } = JSON.parse(body) as { message?: unknown };
    if (typeof message === 'string') return message;
  } catch {
    // Some refusals are plain text.
  }
  return body.trim().slice(0, 1000) || `the Docker Engine answered with status ${status}`;
}
