import grpc from '@grpc/grpc-js';
import { methods } from './wire.js';

const CHANNEL = {
  'grpc.ssl_target_name_override': 'swarm-manager',
  'grpc.use_local_subchannel_pool': 1, // never share a TCP connection between two simulated nodes
  'grpc.max_receive_message_length': -1,
  'grpc.initial_reconnect_backoff_ms': 100,
  'grpc.max_reconnect_backoff_ms': 500,
  'grpc.enable_retries': 0,
  'grpc.enable_channelz': 0,
  'grpc.enable_http_proxy': 0,
  'grpc.service_config_disable_resolution': 1,
};

/** One TLS connection to one manager. Without `ca` the manager is not verified. */
export class Connection {
  #client;

  constructor(addr, { ca = null, key = null, cert = null } = {}) {
    this.addr = addr;
    this.#client = new grpc.Client(
      addr,
      grpc.credentials.createSsl(ca, key, cert, { rejectUnauthorized: ca !== null }),
      CHANNEL,
    );
  }

  call(method, request = {}, timeoutMs = 30_000) {
    return new Promise((resolve, reject) => {
      this.#client.makeUnaryRequest(
        ...methods.get(method),
        request,
        { deadline: Date.now() + timeoutMs },
        (error, response) => (error ? reject(Object.assign(error, { method })) : resolve(response)),
      );
    });
  }

  /** Calls `onEnd` with an error when the stream stops, for whatever reason, and maybe more than once. */
  stream(method, request, onMessage, onEnd) {
    return this.#client
      .makeServerStreamRequest(...methods.get(method), request)
      .on('data', onMessage)
      .on('error', (error) => onEnd(Object.assign(error, { method })))
      .on('end', () => onEnd(new Error(`${method} ended`)));
  }

  close() {
    this.#client.close();
  }
}
