// For the calls that a manager passes on to another: a trunk where the other takes one, and otherwise gRPC.
import { connect, type TLSSocket } from 'node:tls';
import type { Client, ServiceDefinition } from '../../api/calls.js';
import { ApiError, Code } from '../../api/errors.js';
import { splitHostPort } from '../../model/address.js';
import { systemClock } from '../../runtime/clock.js';
import { childController, onAbort, unlessAborted } from '../../runtime/signals.js';
import { within } from '../../runtime/waiting.js';
import {
  type CallChannel,
  Connection,
  type ConnectionCallOptions,
  type DialOptions,
  type TlsMaterial,
  Unreachable,
} from '../connection.js';
import { CANCELED, clientOf, type Method } from '../local.js';
import { Trunk } from './caller.js';
import { TRUNK_PROTOCOL } from './framing.js';

const CONNECT_TIMEOUT_MS = 20_000;
/** Calls share a failure for this long, or each would try a connection of its own. */
const REDIAL_AFTER_MS = 100;

type Carrier = Trunk | Connection;

interface Attempt {
  readonly tls: Partial<TlsMaterial>;
  readonly outcome: Promise<Carrier>;
  trunk?: Trunk;
  failedAt?: number;
}

export class PeerConnection implements CallChannel {
  readonly #life = childController();
  #attempt: Attempt | undefined;
  /** Once the peer has turned a trunk down. */
  #grpc: Connection | undefined;

  constructor(
    private readonly address: string,
    private readonly options: DialOptions,
  ) {
    splitHostPort(address);
  }

  client<D extends ServiceDefinition>(definition: D): Client<D> {
    return clientOf(definition, (method, input, options) => this.call(method, input, options));
  }

  call(method: Method, input: unknown, options: ConnectionCallOptions): Promise<unknown> | AsyncIterable<unknown> {
    if (method.responseStream) return this.#stream(method, input, options);
    const carrier = this.#ready();
    if (carrier) return carrier.call(method, input, options);
    return this.#connected(options).then(([connected, rest]) => connected.call(method, input, rest));
  }

  close(): void {
    this.#life.abort(CANCELED);
    this.#grpc?.close();
  }

  /** Hands the carrier's own iterator over once there is one, so that no message passes through a further layer. */
  #stream(method: Method, input: unknown, options: ConnectionCallOptions): AsyncIterableIterator<unknown> {
    let iterator: AsyncIterator<unknown> | undefined;
    let opening: Promise<AsyncIterator<unknown>> | undefined;
    const open = async (): Promise<AsyncIterator<unknown>> => {
      const [carrier, rest] = await this.#connected(options);
      iterator = (carrier.call(method, input, rest) as AsyncIterable<unknown>)[Symbol.asyncIterator]();
      return iterator;
    };
    return {
      next() {
        opening ??= open();
        return iterator?.next() ?? opening.then((opened) => opened.next());
      },
      async return() {
        await (await opening?.catch(() => undefined))?.return?.();
        return { done: true, value: undefined };
      },
      [Symbol.asyncIterator]() {
        return this;
      },
    };
  }

  #ready(): Carrier | undefined {
    const { trunk, tls } = this.#attempt ?? {};
    return this.#grpc ?? (trunk?.usable && tls === this.#tls ? trunk : undefined);
  }

  get #tls(): Partial<TlsMaterial> {
    return this.options.latest?.() ?? this.options;
  }

  /** Gives the carrier, and the call's options less the time that connecting took. */
  async #connected(options: ConnectionCallOptions): Promise<[Carrier, ConnectionCallOptions]> {
    this.#life.signal.throwIfAborted();
    const ready = this.#ready();
    if (ready) return [ready, options];
    const { signal, timeoutMs } = options;
    const start = performance.now();
    const outcome = unlessAborted(this.#currentAttempt().outcome, signal).catch((error) => {
      throw signal?.aborted ? CANCELED : error;
    });
    if (timeoutMs === undefined) return [await outcome, options];
    const late = (): ApiError => new ApiError(Code.DeadlineExceeded, `${this.address} did not answer in time`);
    const carrier = await within(systemClock, timeoutMs, outcome, late);
    return [carrier, { ...options, timeoutMs: Math.max(timeoutMs - (performance.now() - start), 1) }];
  }

  /** After a renewal, new calls get a new connection, and the old one lasts as long as its calls. */
  #currentAttempt(): Attempt {
    const last = this.#attempt;
    const tls = this.#tls;
    const over = last?.trunk ? !last.trunk.usable : performance.now() > (last?.failedAt ?? Infinity) + REDIAL_AFTER_MS;
    if (last?.tls === tls && !over) return last;
    last?.trunk?.finish();
    const attempt: Attempt = { tls, outcome: this.#dial(tls) };
    attempt.outcome.then(
      (carrier) => {
        if (carrier instanceof Trunk) attempt.trunk = carrier;
      },
      () => {
        attempt.failedAt = performance.now();
      },
    );
    this.#attempt = attempt;
    return attempt;
  }

  #dial({ ca, cert, key }: Partial<TlsMaterial>): Promise<Carrier> {
    const { address, options } = this;
    const { signal } = this.#life;
    return new Promise((resolve, reject) => {
      const ALPNProtocols = [TRUNK_PROTOCOL, 'h2'];
      const settings = { ...splitHostPort(address), ca: ca ?? [], cert, key, servername: 'swarm-manager' };
      const socket: TLSSocket = connect({ ...settings, ALPNProtocols, rejectUnauthorized: true }).setNoDelay();
      const timer = setTimeout(() => socket.destroy(new Error('no connection in time')), CONNECT_TIMEOUT_MS);
      let accepted = false;
      let secured = false;
      let cause = 'the connection was closed';
      const trunk = new Trunk(socket, address, () => {
        accepted = true;
        clearTimeout(timer);
        resolve(trunk);
      });
      const withdraw = onAbort(signal, () => trunk.close());
      socket.on('error', (error) => {
        cause = error.message;
      });
      socket.once('secureConnect', () => {
        secured = true;
        if (socket.alpnProtocol !== TRUNK_PROTOCOL) socket.destroy();
      });
      socket.once('close', () => {
        clearTimeout(timer);
        withdraw();
        if (accepted) return;
        if (signal.aborted) reject(CANCELED);
        else if (!secured) reject(new Unreachable(`cannot reach ${address}: ${cause}`));
        else {
          // Stock Docker, or a manager that does not take us for one. Over gRPC it will say why.
          this.#grpc ??= new Connection(address, { ...options, manyStreams: true });
          resolve(this.#grpc);
        }
      });
    });
  }
}
