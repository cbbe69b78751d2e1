// gRPC in the clear to a plugin's Unix socket.
import * as grpc from '@grpc/grpc-js';
import type { Channel } from '../../api/calls.js';
import { ApiError, type Code } from '../../api/errors.js';
import { encode } from '../../api/wire.js';
import { clientOf } from '../../rpc/local.js';
import { onAbort } from '../../runtime/signals.js';

const MAX_ERROR_LENGTH = 1000;

/** CSI has no streams. */
export function dialPlugin(socketPath: string): Channel {
  const client = new grpc.Client(`unix:${socketPath}`, grpc.credentials.createInsecure(), {
    'grpc.use_local_subchannel_pool': 1,
    'grpc.enable_http_proxy': 0,
    'grpc.default_authority': 'localhost',
  });
  return {
    client: (definition) =>
      clientOf(definition, ({ path, requestType, responseType }, input, { timeoutMs, signal }) => {
        return new Promise((resolve, reject) => {
          const call = client.makeUnaryRequest(
            path,
            (message) => encode(requestType, message),
            (bytes) => responseType.decode(bytes),
            input,
            timeoutMs === undefined ? {} : { deadline: Date.now() + timeoutMs },
            (error, response) => {
              withdraw();
              if (error) reject(new ApiError(error.code as number as Code, error.details.slice(0, MAX_ERROR_LENGTH)));
              else resolve(response);
            },
          );
          const withdraw = onAbort(signal, () => call.cancel());
        });
      }),
    close: () => client.close(),
  };
}
