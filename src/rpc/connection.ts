// The calling side of gRPC.
import { connect } from 'node:net';
import { resolve } from 'node:path';
import * as grpc from '@grpc/grpc-js';
import type { CallOptions, Channel, ChannelUse, Client, ServiceDefinition } from '../api/calls.js';
import { ApiError, Code } from '../api/errors.js';
import { splitHostPort } from '../model/address.js';
import { onAbort } from '../runtime/signals.js';
import { decodeResponse, encodeRequest, Unreachable } from './calling.js';
import { CANCELED, clientOf, type Method } from './local.js';
import { pump } from './streams.js';

export { Unreachable };

/** All in PEM. `cert` is the leaf followed by its intermediates. */
export interface TlsMaterial {
  readonly ca: Buffer;
  readonly cert: Buffer;
  readonly key: Buffer;
}

export interface DialOptions extends Partial<TlsMaterial>, ChannelUse {
  /** The name that the server's certificate must hold. It is never the host's. */
  readonly serverName?: 'swarm-manager' | 'swarm-ca' | 'swarm-token';
  /** For a connection that may outlive its certificate: replaces the three above. */
  latest?(): TlsMaterial;
  /** For a server that is not a manager: used as it is, and the host's own name is checked. */
  readonly credentials?: grpc.ChannelCredentials;
}

export interface ConnectionCallOptions extends CallOptions {
  readonly metadata?: Readonly<Record<string, string>>;
}

/** A channel that also takes methods one by one, for a proxy. */
export interface CallChannel extends Channel {
  call(method: Method, input: unknown, options: ConnectionCallOptions): Promise<unknown> | AsyncIterable<unknown>;
}

const NARROW_WINDOW: grpc.ChannelOptions = { 'grpc-node.flow_control_window': 1024 * 1024 };

/** No keepalive: a stock manager hangs up on frequent pings. */
const CLIENT_OPTIONS: grpc.ChannelOptions = {
  'grpc.max_receive_message_length': -1,
  'grpc.enable_channelz': 0,
  'grpc-node.max_session_memory': 1024,
  'grpc-node.flow_control_window': 4 * 1024 * 1024,
  'grpc.use_local_subchannel_pool': 1,
  'grpc.initial_reconnect_backoff_ms': 100,
  'grpc.max_reconnect_backoff_ms': 500,
  'grpc.enable_retries': 0,
  'grpc.enable_http_proxy': 0,
  'grpc.service_config_disable_resolution': 1,
};

type ClientCall = grpc.ClientDuplexStream<unknown, unknown>;

function grpcMetadata(values: ConnectionCallOptions['metadata'] = {}): grpc.Metadata {
  const metadata = new grpc.Metadata();
  for (const [key, value] of Object.entries(values)) metadata.set(key, value);
  return metadata;
}

export class Connection implements CallChannel {
  readonly #calls = new Set<{ cancel(): void }>();
  #current: { readonly client: grpc.Client; readonly tls: Partial<TlsMaterial> } | undefined;
  #closed = false;

  constructor(
    readonly target: string,
    private readonly options: DialOptions,
  ) {}

  /** After a renewal, new calls get a new connection. Closing the old client lets its calls run on. */
  get #client(): grpc.Client {
    const { serverName = 'swarm-manager', latest, credentials: given } = this.options;
    const tls = latest?.() ?? this.options;
    if (this.#current?.tls !== tls) {
      this.#current?.client.close();
      const rejectUnauthorized = tls.ca !== undefined;
      // With no list of its own, Node would spend 40 ms parsing the public roots.
      const roots = tls.ca ?? Buffer.alloc(0);
      const credentials = given ?? grpc.credentials.createSsl(roots, tls.key, tls.cert, { rejectUnauthorized });
      const names =
        given && !this.options.serverName
          ? {}
          : { 'grpc.ssl_target_name_override': serverName, 'grpc.default_authority': serverName };
      const settings = { ...CLIENT_OPTIONS, ...names, ...(this.options.manyStreams && NARROW_WINDOW) };
      this.#current = { tls, client: new grpc.Client(this.target, credentials, settings) };
    }
    return this.#current.client;
  }

  client<D extends ServiceDefinition>(definition: D): Client<D> {
    return clientOf(definition, (method, input, options) => this.call(method, input, options));
  }

  call(method: Method, input: unknown, options: ConnectionCallOptions): Promise<unknown> | AsyncIterable<unknown> {
    return method.responseStream ? this.#stream(method, input, options) : this.#single(method, input, options);
  }

  close(): void {
    this.#closed = true;
    for (const call of this.#calls) call.cancel();
    this.#current?.client.close();
  }

  #single(method: Method, input: unknown, options: ConnectionCallOptions): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const [path, serialize, deserialize, metadata, deadline] = this.#prepare(method, options);
      const done = (error: grpc.ServiceError | null, response: unknown): void => {
        forget();
        if (error) reject(this.#translate(error));
        else resolve(response);
      };
      const call = method.requestStream
        ? this.#client.makeClientStreamRequest(path, serialize, deserialize, metadata, deadline, done)
        : this.#client.makeUnaryRequest(path, serialize, deserialize, input, metadata, deadline, done);
      const forget = this.#track(call as ClientCall, method, input, options);
    });
  }

  async *#stream(method: Method, input: unknown, options: ConnectionCallOptions): AsyncGenerator<unknown> {
    const [path, serialize, deserialize, metadata, deadline] = this.#prepare(method, options);
    const call = method.requestStream
      ? this.#client.makeBidiStreamRequest(path, serialize, deserialize, metadata, deadline)
      : this.#client.makeServerStreamRequest(path, serialize, deserialize, input, metadata, deadline);
    const forget = this.#track(call as ClientCall, method, input, options);
    // grpc-js ends the stream and then emits the error, which would overtake messages that are not read yet.
    let failure: grpc.ServiceError | undefined;
    const emit = call.emit.bind(call);
    call.emit = (event: string | symbol, ...args: unknown[]): boolean => {
      if (event !== 'error') return emit(event, ...args);
      failure ??= args[0] as grpc.ServiceError;
      return true;
    };
    try {
      yield* call;
      if (failure) throw this.#translate(failure);
    } finally {
      forget();
      call.cancel();
    }
  }

  #prepare(method: Method, { metadata, timeoutMs, signal }: ConnectionCallOptions) {
    if (this.#closed || signal?.aborted) throw CANCELED;
    return [
      method.path,
      (request: unknown): Buffer => (method.requestStream ? (request as Buffer) : encodeRequest(method, request)),
      (bytes: Buffer): unknown => decodeResponse(method, bytes),
      grpcMetadata(metadata),
      timeoutMs === undefined ? {} : { deadline: Date.now() + timeoutMs },
    ] as const;
  }

  /** Feeds and guards a call. Returns a function to run when it is over. */
  #track(call: ClientCall, method: Method, input: unknown, { signal }: CallOptions): () => void {
    const cancel = (): void => call.cancel();
    const withdraw = onAbort(signal, cancel);
    this.#calls.add(call);
    let over: AbortController | undefined;
    if (method.requestStream) {
      over = new AbortController();
      pump(input as AsyncIterable<unknown>, call, over.signal, (request) => encodeRequest(method, request)).then(
        () => call.end(),
        cancel,
      );
    }
    return () => {
      this.#calls.delete(call);
      withdraw();
      over?.abort();
    };
  }

  #translate({ code, details }: grpc.ServiceError): ApiError {
    const unreached =
      /^No connection established\. Last error: (?:Error: )?(.*?)\.?(?: \(\d{4}-.*?\))?(?:\. Resolution note.*)?$/s.exec(
        details,
      );
    if (unreached) return new Unreachable(`cannot reach ${this.target}: ${unreached[1]}`);
    if (details.startsWith('Deadline exceeded after')) {
      return new ApiError(Code.DeadlineExceeded, `${this.target} did not answer in time`);
    }
    return new ApiError(code as number as Code, details);
  }
}

/** Without `ca` the server is not verified, which is only for fetching a root that a join token then proves. */
export function dial(address: string, options: DialOptions): Connection {
  splitHostPort(address);
  return new Connection(address, options);
}

/** A manager's own socket. As in SwarmKit it speaks TLS, but the file's mode is what guards it. */
export function dialSocket(path: string): Connection {
  return new Connection(`unix:${resolve(path)}`, {});
}

/** Whether a process is listening on a Unix socket. */
export function socketIsLive(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(path, () => {
      socket.destroy();
      resolve(true);
    }).on('error', () => resolve(false));
  });
}
