// gRPC straight on HTTP/2. A full client costs more for a call than a manager does, and would be what is measured.
import { AsyncResource } from 'node:async_hooks';
import http2 from 'node:http2';
import tls from 'node:tls';
import { methods } from './wire.js';

const SERVER_NAME = 'swarm-manager';
const WINDOW_BYTES = 4 * 1024 * 1024;
const PREFIX_BYTES = 5;
/** In a stock agent's order. Where OpenSSL is set to prefer P-384, a handshake would cost three times as much. */
const CURVES = 'X25519:P-256:P-384';

// Node 20 binds each request to its async context, at a third of the request's cost. Nothing here has a context.
AsyncResource.prototype.bind = (callback) => callback;

function framed(message) {
  const frame = Buffer.allocUnsafe(PREFIX_BYTES + message.length);
  frame[0] = 0;
  frame.writeUInt32BE(message.length, 1);
  frame.set(message, PREFIX_BYTES);
  return frame;
}

/** Returns a function that takes a stream's chunks, and calls `onMessage` with each whole message. */
function unframer(onMessage) {
  let chunks = [];
  let held = 0;
  let needed = PREFIX_BYTES;
  return (chunk) => {
    chunks.push(chunk);
    held += chunk.length;
    if (held < needed) return;
    let rest = chunks.length === 1 ? chunk : Buffer.concat(chunks, held);
    for (;;) {
      needed = PREFIX_BYTES + (rest.length < PREFIX_BYTES ? 0 : rest.readUInt32BE(1));
      if (rest.length < needed) break;
      onMessage(rest.subarray(PREFIX_BYTES, needed));
      rest = rest.subarray(needed);
    }
    held = rest.length;
    chunks = held > 0 ? [rest] : [];
  };
}

/** A thousand agents share this thread, and reading an identity's keys costs more than its handshake. */
const contexts = new WeakMap();

function contextOf(identity) {
  const { ca = [], key, cert } = identity;
  if (!contexts.has(identity)) contexts.set(identity, tls.createSecureContext({ ca, key, cert, ecdhCurve: CURVES }));
  return contexts.get(identity);
}

/** The chain is verified. Node would also turn it into objects to check the name, at a millisecond each time. */
function connectTls(options) {
  const socket = tls.connect({ ...options, checkServerIdentity() {} }).setNoDelay();
  return Object.assign(socket, { getPeerCertificate: () => ({}) });
}

/** One TLS connection to one manager, made again when it is lost. Without `ca` the manager is not verified. */
export class Connection {
  #tls;
  #session;

  constructor(addr, identity = {}) {
    this.addr = addr;
    const [, host, port] = /^\[?(.+?)\]?:(\d+)$/.exec(addr);
    this.#tls = {
      host,
      port,
      secureContext: contextOf(identity),
      rejectUnauthorized: identity.ca !== undefined,
      servername: SERVER_NAME,
      ALPNProtocols: ['h2'],
    };
  }

  call(method, request = {}, timeoutMs = 30_000) {
    return new Promise((resolve, reject) => {
      let response;
      const keep = (message) => {
        response = message;
      };
      const stream = this.#start(method, request, { 'grpc-timeout': `${timeoutMs}m` }, keep, (error) => {
        clearTimeout(timer);
        if (error) reject(error);
        else resolve(response);
      });
      const timer = setTimeout(() => stream.cancel('no answer in time'), timeoutMs);
    });
  }

  /** Calls `onEnd` with an error when the stream stops, for whatever reason. */
  stream(method, request, onMessage, onEnd) {
    return this.#start(method, request, {}, onMessage, (error) => onEnd(error ?? new Error(`${method} ended`)));
  }

  close() {
    this.#session?.destroy();
  }

  #start(method, request, headers, onMessage, onEnd) {
    const [path, encode, decode] = methods.get(method);
    const stream = this.#connected().request({
      ':method': 'POST',
      ':path': path,
      'content-type': 'application/grpc',
      te: 'trailers',
      ...headers,
    });
    let status;
    let over = false;
    const end = (problem) => {
      if (over) return;
      over = true;
      onEnd(problem && Object.assign(new Error(problem), { method }));
    };
    const note = (fields) => {
      status = fields;
    };
    const finish = () => {
      const { 'grpc-status': code, 'grpc-message': message = '' } = status ?? {};
      if (code === undefined) end('the connection was lost');
      else end(code === '0' ? undefined : `code ${code}: ${decodeURIComponent(message)}`);
    };
    stream.on('response', note).on('trailers', note).on('end', finish).on('close', finish);
    stream.on('error', (error) => end((error.cause ?? error).message));
    stream.on(
      'data',
      unframer((bytes) => onMessage(decode(bytes))),
    );
    stream.end(framed(encode(request)));
    return {
      cancel(reason = 'cancelled') {
        end(reason);
        stream.close(http2.constants.NGHTTP2_CANCEL);
      },
    };
  }

  #connected() {
    if (this.#session && !this.#session.closed && !this.#session.destroyed) return this.#session;
    const session = http2.connect(`https://${SERVER_NAME}`, {
      createConnection: () => connectTls(this.#tls),
      settings: { initialWindowSize: WINDOW_BYTES, enablePush: false },
      maxSessionMemory: 1024,
    });
    // Each open call hears of the failure by itself.
    session.on('error', () => {}).once('connect', () => session.destroyed || session.setLocalWindowSize(WINDOW_BYTES));
    this.#session = session;
    return session;
  }
}
