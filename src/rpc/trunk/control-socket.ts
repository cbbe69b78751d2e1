// A trunk on a node's control socket, with no TLS: the file's mode is what guards that socket. To load TLS, HTTP/2 and
// gRPC takes a short-lived program longer than all of its own work.
import { connect, type Server, type Socket } from 'node:net';
import { resolve } from 'node:path';
import type { Client, ServiceDefinition } from '../../api/calls.js';
import { ApiError, Code } from '../../api/errors.js';
import { systemClock } from '../../runtime/clock.js';
import { childController, onAbort, unlessAborted } from '../../runtime/signals.js';
import { within } from '../../runtime/waiting.js';
import type { CallChannel, ConnectionCallOptions } from '../connection.js';
import { CANCELED, clientOf, type Method } from '../local.js';
import { Trunk } from './caller.js';
import { TRUNK_PROTOCOL } from './framing.js';

/** Stands in place of the TLS handshake. A server that expects one hangs up at once. */
const GREETING = Buffer.from(`${TRUNK_PROTOCOL}\n`);

/** Gives `serve` the connections that begin with the greeting, and leaves all others to the server's own TLS. */
export function acceptTrunks(server: Server, timeoutMs: number, serve: (socket: Socket) => void): void {
  const [startTls] = server.listeners('connection') as [(socket: Socket) => void];
  server.off('connection', startTls).on('connection', (socket) => {
    const hangUp = (): void => void socket.destroy();
    const timer = setTimeout(hangUp, timeoutMs);
    let head = Buffer.alloc(0);
    socket.on('error', hangUp).once('close', () => clearTimeout(timer));
    socket.on('data', function read(chunk: Buffer) {
      head = Buffer.concat([head, chunk]);
      if (head.length < GREETING.length && GREETING.subarray(0, head.length).equals(head)) return;
      clearTimeout(timer);
      socket.off('data', read);
      // The caller sends nothing more until it is accepted.
      if (head.equals(GREETING)) return serve(socket);
      socket.pause().unshift(head);
      startTls.call(server, socket);
    });
  });
}

/** Single calls go over a trunk. Streams go over gRPC, and so does everything once no trunk could be had. */
export class ControlConnection implements CallChannel {
  readonly #life = childController();
  readonly #target: string;
  #attempt: Promise<Trunk | undefined> | undefined;
  #trunk: Trunk | undefined;
  #grpc: Promise<CallChannel> | undefined;

  constructor(
    private readonly path: string,
    private readonly dialGrpc: () => Promise<CallChannel>,
  ) {
    this.#target = `unix:${resolve(path)}`;
  }

  client<D extends ServiceDefinition>(definition: D): Client<D> {
    return clientOf(definition, (method, input, options) => this.call(method, input, options));
  }

  call(method: Method, input: unknown, options: ConnectionCallOptions): Promise<unknown> | AsyncIterable<unknown> {
    return method.responseStream ? this.#stream(method, input, options) : this.#single(method, input, options);
  }

  close(): void {
    this.#life.abort(CANCELED);
  }

  async *#stream(method: Method, input: unknown, options: ConnectionCallOptions): AsyncGenerator<unknown> {
    yield* (await this.#overGrpc()).call(method, input, options) as AsyncIterable<unknown>;
  }

  async #single(method: Method, input: unknown, options: ConnectionCallOptions): Promise<unknown> {
    const { signal, timeoutMs } = options;
    // `performance` would load ten of Node's modules.
    const start = process.uptime();
    const late = (): ApiError => new ApiError(Code.DeadlineExceeded, `${this.#target} did not answer in time`);
    const opening = unlessAborted(method.requestStream ? Promise.resolve(undefined) : this.#open(), signal).catch(() =>
      Promise.reject(CANCELED),
    );
    const trunk = await (timeoutMs === undefined ? opening : within(systemClock, timeoutMs, opening, late));
    const rest = timeoutMs && { timeoutMs: Math.max(timeoutMs - 1000 * (process.uptime() - start), 1) };
    return (trunk?.usable ? trunk : await this.#overGrpc()).call(method, input, { ...options, ...rest });
  }

  /** Undefined if there is no socket, or its server takes no trunks. gRPC then says what is wrong, if anything is. */
  #open(): Promise<Trunk | undefined> {
    if (this.#trunk && !this.#trunk.usable) this.#trunk = this.#attempt = undefined;
    this.#attempt ??= new Promise((done) => {
      const socket = connect({ path: this.path }).on('error', () => {});
      socket.write(GREETING);
      const trunk = new Trunk(socket, this.#target, () => {
        this.#trunk = trunk;
        done(trunk);
      });
      const withdraw = onAbort(this.#life.signal, () => trunk.close());
      socket.once('close', () => {
        withdraw();
        done(undefined);
      });
    });
    return this.#attempt;
  }

  async #overGrpc(): Promise<CallChannel> {
    this.#life.signal.throwIfAborted();
    this.#grpc ??= this.dialGrpc().then((channel) => {
      onAbort(this.#life.signal, () => channel.close());
      return channel;
    });
    return this.#grpc;
  }
}
