// The Engine underneath, to which everything that is not the cluster's passes through.
import { once } from 'node:events';
import { request as httpRequest, type IncomingHttpHeaders, type IncomingMessage } from 'node:http';
import { connect, type Socket } from 'node:net';
import { errnoOf, messageOf } from '../api/errors.js';
import { Engine, type EngineRequest, EngineUnreachable } from '../engine/client.js';
import { hasBody } from '../http/body.js';
import { HttpError } from '../http/errors.js';
import { parseJson, stringifyJson } from '../http/json.js';
import { isStream, type Reply } from '../http/reply.js';
import { type ApiVersion, formatVersion, parseVersion } from './convert/version.js';
import type { ApiRequest } from './http/request.js';
import { formatTarget, type Target } from './http/target.js';

/** How long a merged route waits for a silent Engine before it answers without it. */
export const ENGINE_TIMEOUT_MS = 10_000;
const MAX_BUFFERED_REPLY_BYTES = 256 * 1024 * 1024;
const HOP_BY_HOP = ['connection', 'keep-alive', 'transfer-encoding', 'upgrade', 'expect', 'te', 'proxy-connection'];

function endToEnd(headers: IncomingHttpHeaders): IncomingHttpHeaders {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => !HOP_BY_HOP.includes(name)));
}

/** For `.catch`: gives the error as a value if the Engine is down. */
export function whenDown(error: unknown): EngineUnreachable {
  if (error instanceof EngineUnreachable) return error;
  throw error;
}

/** A reply's whole body. */
export async function bodyOf({ body = '' }: Reply): Promise<Buffer> {
  if (!isStream(body)) return Buffer.from(body);
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of body) {
    chunks.push(Buffer.from(chunk));
    size += chunk.length;
    if (size > MAX_BUFFERED_REPLY_BYTES) throw new HttpError(502, 'the answer is too large to inspect');
  }
  return Buffer.concat(chunks);
}

/** A passed-through reply with its JSON parsed, so that it can be changed. */
export async function parsed(reply: Reply): Promise<Reply> {
  if (reply.body === undefined) return reply;
  const { 'content-length': _, ...headers } = reply.headers ?? {};
  const text = (await bodyOf(reply)).toString();
  try {
    return { status: reply.status, headers, json: parseJson(text) };
  } catch {
    throw new HttpError(502, 'the Docker Engine answered with something that is not JSON');
  }
}

/**
 * A peer that answers and closes while we still write would have its answer dropped with the socket. So failed
 * writes are ignored, and the read side finds out that the connection is over.
 */
function outliveWriteErrors(socket: Socket): Socket {
  const [write, writev] = [socket._write.bind(socket), socket._writev?.bind(socket)];
  socket._write = (chunk, encoding, done) => write(chunk, encoding, () => done());
  socket._writev = writev && ((chunks, done) => writev(chunks, () => done()));
  return socket;
}

export class Upstream {
  readonly #engine: Engine | undefined;
  #versions: { readonly oldest: ApiVersion; readonly newest: ApiVersion } | undefined;

  constructor(address: string | undefined) {
    this.#engine = address === undefined ? undefined : new Engine(address);
  }

  get engine(): Engine {
    if (this.#engine) return this.#engine;
    throw new EngineUnreachable('this node has no Docker Engine: it runs its tasks as processes');
  }

  get exists(): boolean {
    return this.#engine !== undefined;
  }

  /** The version nearest to the client's that the Engine speaks. */
  async versionFor({ version, signal }: Pick<ApiRequest, 'version' | 'signal'>): Promise<ApiVersion> {
    if (!this.#versions) {
      const options = { version: '', signal, timeoutMs: ENGINE_TIMEOUT_MS };
      const offered = await this.engine.json<Record<string, unknown> | undefined>('GET', '/version', options);
      const newest = parseVersion(String(offered?.ApiVersion));
      if (!Number.isFinite(newest)) throw new EngineUnreachable(`${this.engine.address} is not a Docker Engine`);
      this.#versions = { oldest: parseVersion(String(offered?.MinAPIVersion)), newest };
    }
    return Math.min(Math.max(version, this.#versions.oldest), this.#versions.newest);
  }

  /** A read of our own, made for a client. */
  async get<T>(request: ApiRequest, route: string, query?: EngineRequest['query']): Promise<T> {
    const version = formatVersion(await this.versionFor(request));
    const options = { version, query, signal: request.signal, timeoutMs: ENGINE_TIMEOUT_MS };
    return this.engine.json<T>('GET', route, options).catch((error: unknown) => {
      this.#versions = undefined;
      throw error;
    });
  }

  /** Streams the request to the Engine and its answer back, with another path, query or JSON body if one is given. */
  async forward(request: ApiRequest, { json, ...change }: Partial<Target> & { json?: unknown } = {}): Promise<Reply> {
    const path = await this.#target(request, change);
    const socket = await this.#connect(request);
    const bytes = json === undefined ? request.bytes : Buffer.from(stringifyJson(json));
    const headers = { host: 'docker', ...endToEnd(request.headers) };
    if (bytes) headers['content-length'] = String(bytes.length);
    else if (request.headers['transfer-encoding']) headers['transfer-encoding'] = 'chunked';
    const outgoing = httpRequest({
      createConnection: () => socket,
      method: request.method,
      path,
      headers,
      maxHeaderSize: 2 ** 20,
    });
    const answered = once(outgoing, 'response') as Promise<[IncomingMessage]>;
    outgoing.on('error', () => {});
    if (bytes || !hasBody(request.headers)) outgoing.end(bytes);
    else {
      outgoing.flushHeaders();
      request.source.pipe(outgoing);
    }
    const [response] = await answered.catch((error: unknown) => {
      throw this.#down(error);
    });
    // The Engine may have been upgraded between two requests.
    const offered = response.headers['api-version'];
    const upgraded = offered && parseVersion(String(offered)) !== this.#versions?.newest;
    // Or its oldest version may have been raised, which only a refusal shows.
    if (upgraded || response.statusCode === 400) this.#versions = undefined;
    const body = this.engine.read(response.on('error', () => {}));
    return { status: response.statusCode ?? 502, headers: endToEnd(response.headers), body };
  }

  /** Joins a client's connection to one of the Engine's, with each direction free to end before the other. */
  async tunnel(request: ApiRequest, client: Socket): Promise<void> {
    const lines = [`${request.method} ${await this.#target(request)} HTTP/1.1`];
    const engine = await this.#connect(request, true);
    const { rawHeaders } = request.incoming;
    for (let i = 0; i < rawHeaders.length; i += 2) {
      if (!/^(connection|host)$/i.test(rawHeaders[i] as string)) lines.push(`${rawHeaders[i]}: ${rawHeaders[i + 1]}`);
    }
    // With `close`, an Engine that refuses reads no second request, which would have passed by our routes and checks.
    lines.push(
      `Host: ${request.headers.host || 'docker'}`,
      `Connection: ${request.headers.upgrade ? 'Upgrade, ' : ''}close`,
    );
    engine.write(`${lines.join('\r\n')}\r\n\r\n`, 'latin1');
    if (request.bytes) engine.write(request.bytes);
    client.allowHalfOpen = true;
    client.pipe(engine).pipe(client);
    engine.once('close', () => client.unpipe().resume().end());
  }

  close(): void {
    this.#engine?.close();
  }

  /** A client whose version the Engine lacks is spoken for in the nearest one. See older-engine.ts and newer-engine.ts. */
  async #target(request: ApiRequest, change: Partial<Target> = {}): Promise<string> {
    const named = request.target.versionText !== undefined;
    const version = named ? formatVersion(await this.versionFor(request)) : undefined;
    return formatTarget({ ...request.target, ...change }, version);
  }

  async #connect({ signal }: ApiRequest, allowHalfOpen = false): Promise<Socket> {
    const { endpoint } = this.engine;
    const address = 'socketPath' in endpoint ? { path: endpoint.socketPath } : endpoint;
    signal.throwIfAborted();
    const socket = connect({ ...address, allowHalfOpen, signal }).on('error', () => {});
    await once(socket, 'connect').catch((error: unknown) => {
      throw this.#down(error);
    });
    return outliveWriteErrors(socket);
  }

  #down(error: unknown): EngineUnreachable {
    this.#versions = undefined;
    const cause = ['ENOENT', 'ECONNREFUSED'].includes(errnoOf(error) ?? '')
      ? 'it is down. Is it running?'
      : messageOf(error);
    return new EngineUnreachable(`cannot reach the Docker Engine at ${this.engine.address}: ${cause}`);
  }
}
