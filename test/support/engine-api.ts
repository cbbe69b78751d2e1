// The Engine API in this process, on a node that is in no cluster, in front of an HTTP server that a test scripts.
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { serveEngineApi } from '../../src/engineapi/serve.js';
import { systemRuntime } from '../../src/runtime/runtime.js';
import { httpApi } from './http.js';
import { recordingLogger } from './runtime.js';

export const INACTIVE = { state: 'inactive', nodeId: '', address: '', isManager: false, managers: [] };

export function scratchFolder() {
  const dir = mkdtempSync(join(tmpdir(), 'starling-'));
  onTestFinished(() => rmSync(dir, { recursive: true, force: true }));
  return dir;
}

export async function serveOn(path, handler, options = {}) {
  const server = createServer(options, handler);
  await once(server.listen(path), 'listening');
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  return server;
}

/** `engine` answers all but `/version`. `seen` lists the requests that reached it. */
export async function startEngineApi({
  engine = (_request, response) => response.end(),
  backend = {},
  versions = { ApiVersion: '1.41', MinAPIVersion: '1.12' },
  ...options
}: any = {}) {
  const dir = scratchFolder();
  const [socket, readOnlySocket, engineSocket] = ['api', 'ro', 'engine'].map((name) => join(dir, `${name}.sock`));
  const seen = [];
  const server = await serveOn(engineSocket, (request, response) => {
    if (request.url.endsWith('/version')) return response.end(JSON.stringify(versions));
    seen.push(`${request.method} ${request.url}`);
    engine(request, response);
  });
  const log = recordingLogger();
  const served = await serveEngineApi({
    runtime: systemRuntime(log),
    backend: { state: () => INACTIVE, channel: () => undefined, onChange: () => {}, ...backend },
    engineAddress: `unix://${engineSocket}`,
    listen: [`unix://${socket}`],
    listenReadOnly: [`unix://${readOnlySocket}`],
    version: '1.2.3',
    ...options,
  });
  onTestFinished(() => served.close());
  return {
    dir,
    socket,
    engineSocket,
    api: httpApi(socket),
    readOnly: httpApi(readOnlySocket),
    readOnlySocket,
    engine: server,
    seen,
    log,
  };
}
