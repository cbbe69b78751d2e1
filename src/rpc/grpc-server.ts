// The serving side of gRPC, on connections whose TLS is already done.

import {
  createServer,
  type Http2Server,
  type IncomingHttpHeaders,
  type ServerHttp2Session,
  type ServerHttp2Stream,
} from 'node:http2';
import type { Duplex } from 'node:stream';
import { systemClock } from '../runtime/clock.js';
import { Turnstile } from '../runtime/turnstile.js';
import { RAW_METHODS } from './catalog.js';
import { GrpcCall } from './grpc-call.js';
import type { Method } from './local.js';
import type { Identify, ServingOptions } from './serving.js';

const RAFT_WINDOW_BYTES = 4 * 1024 * 1024;
const RAFT_CALL = /\.Raft(Peer)?\//;
/** In megabytes. Node counts the answers that wait to be sent, and refuses new calls beyond it. */
const MAX_SESSION_MEMORY = 1024;
/** Nodes that return together each open several streams, which a follower must also pass on. */
const OPENINGS_PER_TURN = 8;

export interface GrpcServerOptions extends ServingOptions {
  /** By path, beside every method in proto/. */
  readonly moreMethods?: ReadonlyMap<string, Method>;
}

/**
 * The usual 64 KB is too slow for a snapshot. Only Raft's connections get more, since little comes back on them. Node
 * stops reading while a write is under way, so two Node peers that can both send more than the kernel buffers would
 * wait on each other for ever.
 */
function widenForRaft(session: ServerHttp2Session): void {
  session.on('stream', function widen(_, headers) {
    if (!RAFT_CALL.test(headers[':path'] ?? '') || session.destroyed || session.closed) return;
    session.off('stream', widen);
    session.settings({ initialWindowSize: RAFT_WINDOW_BYTES });
    session.setLocalWindowSize(RAFT_WINDOW_BYTES);
  });
}

function ignore(): void {}

/** A request is decoded only after its caller has been authorised. */
export class GrpcServer {
  readonly #http2: Http2Server;
  readonly #openings = new Turnstile(systemClock, OPENINGS_PER_TURN);
  readonly #sessions = new Set<ServerHttp2Session>();

  constructor(private readonly options: GrpcServerOptions) {
    const settings = { maxConcurrentStreams: options.maxCallsPerConnection };
    this.#http2 = createServer({ maxSessionMemory: MAX_SESSION_MEMORY, settings });
  }

  /** `ofManager` says that the peer may send Raft's messages. */
  serve(socket: Duplex, identify: Identify, ofManager = false): void {
    this.#http2.once('session', (session) => {
      this.#sessions.add(session);
      session.once('close', () => this.#sessions.delete(session));
      if (ofManager) widenForRaft(session);
      session.on('stream', (stream, headers) => this.#take(stream, headers, identify));
    });
    // Node makes the session within this call.
    this.#http2.emit('connection', socket);
  }

  /** Asks the callers to make no more calls, and closes each connection once its calls are over. */
  finish(): void {
    for (const session of this.#sessions) session.close();
  }

  #take(stream: ServerHttp2Stream, headers: IncomingHttpHeaders, identify: Identify): void {
    stream.on('error', ignore);
    if (stream.destroyed || stream.closed) return;
    if (!headers['content-type']?.startsWith('application/grpc')) {
      stream.respond({ ':status': 415 }, { endStream: true });
      return;
    }
    const path = headers[':path'] ?? '';
    const method = RAW_METHODS.get(path) ?? this.options.moreMethods?.get(path);
    void new GrpcCall(stream, headers, this.options, this.#openings).serve(method, identify);
  }
}
