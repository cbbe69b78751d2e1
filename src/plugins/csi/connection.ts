// gRPC in the clear to a plugin's Unix socket.
import { stat } from 'node:fs/promises';
import * as grpc from '@grpc/grpc-js';
import type { CallOptions, Channel } from '../../api/calls.js';
import { ApiError, type Code } from '../../api/errors.js';
import { encode } from '../../api/wire.js';
import { clientOf, type Method } from '../../rpc/local.js';
import { onAbort } from '../../runtime/signals.js';
import type { Refusals } from './refusals.js';

const MAX_ERROR_LENGTH = 1000;

/** CSI has no streams. */
export async function dialPlugin(socketPath: string, refusals: Refusals): Promise<Channel> {
  // A plugin makes its socket anew each time that it starts.
  const socket = await stat(socketPath).catch(() => undefined);
  const instance = `${socketPath} ${socket?.ino} ${socket?.ctimeMs}`;
  const client = new grpc.Client(`unix:${socketPath}`, grpc.credentials.createInsecure(), {
    'grpc.use_local_subchannel_pool': 1,
    'grpc.enable_http_proxy': 0,
    'grpc.default_authority': 'localhost',
  });

  function send({ path, responseType }: Method, request: Buffer, { timeoutMs, signal }: CallOptions): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const call = client.makeUnaryRequest(
        path,
        (bytes) => bytes,
        (bytes) => responseType.decode(bytes),
        request,
        timeoutMs === undefined ? {} : { deadline: Date.now() + timeoutMs },
        (error, response) => {
          withdraw();
          if (error) reject(new ApiError(error.code as number as Code, error.details.slice(0, MAX_ERROR_LENGTH)));
          else resolve(response);
        },
      );
      const withdraw = onAbort(signal, () => call.cancel());
    });
  }

  return {
    client: (definition) =>
      clientOf(definition, (method, input, options) => {
        const request = encode(method.requestType, input);
        return refusals.unlessRefused(`${instance} ${method.path}`, request, () => send(method, request, options));
      }),
    close: () => client.close(),
  };
}
