// What no orchestrator on this machine can beat: a server that does nothing, and one sync of the disk.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, fdatasyncSync, mkdtempSync, openSync, rmSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import * as grpc from '@grpc/grpc-js';
import { createRoot } from '../src/ca/signing.js';
import { systemRuntime } from '../src/runtime/runtime.js';
import { median } from './figures.js';
import { Cluster } from './load/lib/cluster.js';
import { Connection } from './load/lib/connection.js';
import * as writes from './load/scenarios/writes.js';

function syncMs() {
  const folder = mkdtempSync(join(tmpdir(), 'starling-'));
  const file = openSync(join(folder, 'log'), 'a');
  const times = Array.from({ length: 200 }, () => {
    const start = performance.now();
    writeSync(file, Buffer.alloc(300));
    fdatasyncSync(file);
    return performance.now() - start;
  });
  closeSync(file);
  rmSync(folder, { recursive: true });
  return median(times);
}

function serveNothing() {
  const { caCert, caKey } = createRoot(systemRuntime(console));
  const server = new grpc.Server({ 'grpc.enable_channelz': 0 });
  const asIs = (bytes) => bytes;
  server.register(
    '/docker.swarmkit.v1.Control/CreateConfig',
    (_, respond) => respond(null, Buffer.alloc(0)),
    asIs,
    asIs,
    'unary',
  );
  const credentials = grpc.ServerCredentials.createSsl(null, [{ private_key: caKey, cert_chain: caCert }]);
  server.bindAsync('127.0.0.1:0', credentials, (_, port) => process.send(port));
  process.on('disconnect', () => process.exit());
}

export async function measureFloor() {
  const server = fork(fileURLToPath(import.meta.url), ['serve']);
  const [port] = await once(server, 'message');
  const cluster = new Cluster({}, new AbortController().signal);
  cluster.leader = new Connection(`127.0.0.1:${port}`);
  const result = {};
  await writes.run(cluster, { callers: 64, count: 100_000, seconds: 5 }, result);
  cluster.leader.close();
  server.disconnect();
  return { oneCaller: result.rounds[0].perSecond, manyCallers: result.rounds[1].perSecond, syncMs: syncMs() };
}

if (process.send && process.argv[2] === 'serve') serveNothing();
