// The socket on which the Engine finds our network driver.
import { once } from 'node:events';
import { mkdir, rm } from 'node:fs/promises';
import { createServer, type IncomingMessage, type Server } from 'node:http';
import { connect } from 'node:net';
import { dirname } from 'node:path';
import { messageOf } from '../../../api/errors.js';
import { own } from '../../../api/objects.js';
import { readWhole } from '../../../engine/framing.js';
import { ENGINE_DRIVER } from '../../../model/networks.js';

export const PLUGIN_SOCKET = `/run/docker/plugins/${ENGINE_DRIVER}.sock`;

const MAX_BODY_BYTES = 16 << 20;
const CONTENT_TYPE = 'application/vnd.docker.plugins.v1.2+json';

/** By the path's name, such as `NetworkDriver.Join`. */
export type Methods = Readonly<Record<string, (request: never) => object | Promise<object>>>;

function isServed(path: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(path, () => resolve(!!socket.destroy())).on('error', () => resolve(false));
  });
}

/** The Engine shows an `Err` to its user, and takes 404 to mean that a driver does without a call. */
async function answer(methods: Methods, request: IncomingMessage): Promise<[status: number, body: object]> {
  const method = own(methods, request.url?.slice(1) ?? '');
  const body = await readWhole(request, MAX_BODY_BYTES)
    .then((bytes) => JSON.parse(String(bytes)))
    .catch(() => ({}));
  if (!method) return [404, {}];
  try {
    return [200, await method(body as never)];
  } catch (error) {
    return [200, { Err: `${ENGINE_DRIVER}: ${messageOf(error)}` }];
  }
}

export async function servePlugin(methods: Methods, path = PLUGIN_SOCKET): Promise<Server> {
  if (await isServed(path)) throw new Error(`another swarmd is this Engine's network driver, on ${path}`);
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  await rm(path, { force: true });
  const server = createServer((request, response) => {
    void answer(methods, request).then(([status, body]) => {
      const text = JSON.stringify(body);
      response.writeHead(status, { 'content-type': CONTENT_TYPE, 'content-length': Buffer.byteLength(text) });
      response.end(text);
    });
  });
  // The Engine does not try a call again when a kept connection closes under it, so only it may close an idle one.
  server.keepAliveTimeout = 0;
  await once(server.listen(path), 'listening');
  return server;
}
