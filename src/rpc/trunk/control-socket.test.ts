import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { connect, createServer as createPlainServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createServer } from 'node:tls';
import { afterEach, beforeEach, expect, it } from 'vitest';
import { recordingLogger } from '../../../test/support/runtime.js';
import { eventually } from '../../../test/support/wait.js';
import { bind } from '../../api/calls.js';
import { Code, notFound } from '../../api/errors.js';
import { ControlDefinition, DispatcherDefinition, Task } from '../../api/swarmkit.js';
import { createRoot } from '../../ca/signing.js';
import { systemRuntime } from '../../runtime/runtime.js';
import { Unreachable } from '../calling.js';
import { dialSocket } from '../connection.js';
import { decoding } from '../decoding.js';
import { listenLocal } from '../listeners.js';
import { handlerTable } from '../local.js';
import { acceptTrunks, ControlConnection } from './control-socket.js';

const runtime = systemRuntime(recordingLogger());
const { caCert, caKey } = createRoot(runtime);
const tls = { ca: caCert, cert: caCert, key: caKey };
const { invoke } = handlerTable([
  bind(ControlDefinition, {
    listTasks: async () => ({ tasks: Array.from({ length: 40_000 }, (_, i) => Task.create({ id: `task-${i}` })) }),
    getTask: async ({ taskId }) =>
      taskId === 'a' ? { task: Task.create({ id: 'a' }) } : Promise.reject(notFound('no')),
  }),
  bind(DispatcherDefinition, {
    async *tasks() {
      yield { tasks: [Task.create({ id: 'a' })] };
    },
  }),
]);

let folder;
let path;
let grpcDials;
let opened;
beforeEach(() => {
  folder = mkdtempSync(join(tmpdir(), 'starling-'));
  path = join(folder, 'control.sock');
  [grpcDials, opened] = [0, []];
});
afterEach(async () => {
  for (const each of opened.reverse()) await each.close();
  rmSync(folder, { recursive: true });
});

const kept = (closable) => opened[opened.push(closable) - 1];
const listen = (at = path) => listenLocal(at, { log: runtime.log, tls, invoke: decoding(runtime.clock, invoke) });
const dial = (grpcPath = path) =>
  kept(
    new ControlConnection(path, async () => {
      grpcDials++;
      return dialSocket(grpcPath);
    }),
  );
const idOf = async (channel, options = {}) =>
  (await channel.client(ControlDefinition).getTask({ taskId: 'a' }, options)).task.id;

it('makes single calls without gRPC, and streams with it', async () => {
  kept(await listen());
  const connection = dial();
  const control = connection.client(ControlDefinition);
  expect((await control.listTasks({})).tasks).toHaveLength(40_000);
  await expect(control.getTask({ taskId: 'b' })).rejects.toMatchObject({ code: Code.NotFound, message: 'no' });
  expect(grpcDials).toBe(0);
  const ids = [];
  for await (const { tasks } of connection.client(DispatcherDefinition).tasks({ sessionId: '' })) ids.push(tasks[0].id);
  expect([ids, grpcDials]).toEqual([['a'], 1]);
});

it('goes on after a restart of the server', async () => {
  const first = await listen();
  const connection = dial();
  expect(await idOf(connection)).toBe('a');
  await first.close();
  kept(await listen());
  expect([await idOf(connection), grpcDials]).toEqual(['a', 0]);
});

it('asks a server that speaks only TLS once, and then uses gRPC', async () => {
  let asked = 0;
  await once(kept(createServer(tls).on('connection', () => asked++)).listen(path), 'listening');
  const connection = dial(kept(await listen(`${path}2`)).address);
  expect([await idOf(connection), await idOf(connection), asked, grpcDials]).toEqual(['a', 'a', 1, 1]);
});

it('says that a missing socket is out of reach, and that a silent one is late', async () => {
  await expect(idOf(dial())).rejects.toBeInstanceOf(Unreachable);
  await once(kept(createPlainServer((socket) => socket.resume())).listen(path), 'listening');
  await expect(idOf(dial(), { timeoutMs: 20 })).rejects.toMatchObject({ code: Code.DeadlineExceeded });
  await expect(idOf(dial(), { signal: AbortSignal.timeout(20) })).rejects.toMatchObject({ code: Code.Canceled });
});

it('takes a greeting in pieces, and hangs up on half of one, on silence and on other words', async () => {
  const server = kept(createServer(tls));
  acceptTrunks(server, 500, (socket) => socket.end('accepted'));
  await once(server.listen(path), 'listening');
  const accepted = [];
  server.on('connection', (socket) => accepted.push(socket));
  async function answerTo(...pieces) {
    const socket = connect(path).on('error', () => {});
    const closed = once(socket, 'close');
    let answer = '';
    socket.on('data', (chunk) => (answer += chunk));
    for (const piece of pieces) {
      socket.write(piece);
      await eventually(() => accepted.at(-1)?.bytesRead === socket.bytesWritten);
    }
    await closed;
    return answer;
  }
  expect(await answerTo('starling.', 'trunk.1\n')).toBe('accepted');
  for (const pieces of [['starling.'], [], ['starling.trunk.2\n']])
    expect(await answerTo(...pieces)).not.toContain('accepted');
});
