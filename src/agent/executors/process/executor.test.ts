import { once } from 'node:events';
import { existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { afterEach, expect, test } from 'vitest';
import { NODE_ID, ScriptedManagers, taskOf } from '../../../../test/support/agent.js';
import { freePort } from '../../../../test/support/cluster.js';
import { recordingLogger } from '../../../../test/support/runtime.js';
import { eventually } from '../../../../test/support/wait.js';
import { TaskState } from '../../../api/swarmkit.js';
import { toDuration } from '../../../api/time.js';
import { systemRuntime } from '../../../runtime/runtime.js';
import { createProcessExecutor, killProcessTasks } from './executor.js';
import { isAlive, readRecord } from './processes.js';

const nodes = [];
const sh = (script, rest = {}) => ({ command: ['sh', '-c', script], ...rest });

class Node extends ScriptedManagers {
  folder = mkdtempSync(join(tmpdir(), 'starling-process-'));

  constructor() {
    super(systemRuntime(recordingLogger()));
    nodes.push(this);
    this.boot();
  }

  boot() {
    this.agent = this.startAgent(
      createProcessExecutor({ runtime: this.runtime, nodeId: NODE_ID, folder: this.folder }),
    );
  }

  reaches(id, state) {
    return eventually(() => this.state(id) === state && this.status(id));
  }

  async logs(id, options = {}) {
    const subscription = { id: String(this.published.length), selector: { taskIds: [id] }, options };
    this.subscribe(subscription);
    await eventually(() => this.logsClosed(subscription.id));
    return this.logText(subscription.id);
  }
}

afterEach(async () => {
  for (const { agent, folder } of nodes.splice(0)) {
    await agent.stop();
    await killProcessTasks(folder);
    rmSync(folder, { recursive: true });
  }
});

test('a command gets its variables, and its output and exit code are reported', async () => {
  const node = new Node();
  node.assign(
    taskOf('a', sh('echo "$A"; pwd; printf last; echo oops >&2; exit 3', { env: ['A={{.Task.Name}}'], dir: '/' })),
  );
  expect(await node.reaches('a', 'FAILED')).toMatchObject({
    err: 'task: non-zero exit (3)',
    container: { exitCode: 3 },
  });
  expect(await node.logs('a', { streams: [1] })).toBe('web.1.a\n/\nlast');
  expect(await node.logs('a', { streams: [1], tail: -3 })).toBe('/\nlast');
  expect(await node.logs('a', { streams: [2] })).toBe('oops\n');
  expect(await node.logs('a', { tail: -1 })).toBe('');
  expect(await node.logs('a', { since: { seconds: 2 ** 32 } })).toBe('');
  node.unassign('a');
  await eventually(() => readdirSync(node.folder).length === 0);
});

test.each([
  [{}, 'REJECTED', 'give the service a command'],
  [sh('true', { user: 'ann', mounts: [{ target: '/a' }] }), 'REJECTED', 'cannot honour user, mounts'],
  [sh('true', { stopSignal: 'SIGNONE' }), 'REJECTED', 'unknown signal "SIGNONE"'],
  [{ command: ['no-such-program'] }, 'FAILED', 'cannot run "no-such-program": no such program'],
  [sh('sleep 600', { healthcheck: { test: ['CMD', 'false'], interval: toDuration(5) } }), 'FAILED', 'unhealthy'],
])('%j is %s', async (container, state, reason) => {
  const node = new Node();
  node.assign(taskOf('a', container));
  expect((await node.reaches('a', state)).err).toContain(reason);
});

test('a task runs once healthy, gets its stop signal, and is killed after the grace period', async () => {
  const node = new Node();
  await node.agent.ready;
  node.subscribe({ id: 'live', selector: { serviceIds: ['service1'] }, options: { follow: true } });
  const flag = join(node.folder, 'healthy');
  const script = `trap 'echo got it' USR1; echo up; while :; do sleep 1 & wait; done`;
  const healthcheck = { test: ['CMD-SHELL', `test -e ${flag}`], interval: toDuration(10), retries: 1e6 };
  node.assign(taskOf('a', sh(script, { stopSignal: 'USR1', stopGracePeriod: toDuration(500), healthcheck })));
  await eventually(() => node.logText('live') === 'up\n');
  await node.reaches('a', 'STARTING');
  node.assign(taskOf('b', { command: ['touch', flag] }));
  await node.reaches('a', 'RUNNING');
  node.desire('a', TaskState.SHUTDOWN);
  expect((await node.reaches('a', 'SHUTDOWN')).container.exitCode).toBe(137);
  await eventually(() => node.logText('live') === 'up\ngot it\n');
});

test.runIf(process.platform === 'linux')('a secret is a file in memory while its task runs', async () => {
  const node = new Node();
  const secrets = [{ secretId: 's', file: { name: 'key', mode: 0o400 } }];
  node.assign(
    { secret: { id: 's', spec: { data: Buffer.from('hidden\n') } } },
    taskOf(
      'a',
      sh('cd $STARLING_FILES; pwd; stat -fc %T .; stat -c %a run/secrets/key; cat run/secrets/key', { secrets }),
    ),
  );
  await node.reaches('a', 'COMPLETE');
  const [folder, ...rest] = (await node.logs('a')).split('\n');
  expect([rest, existsSync(folder)]).toEqual([['tmpfs', '400', 'hidden', ''], false]);
});

test('processes outlive their agent, are adopted by the next, and can all be ended', async () => {
  const node = new Node();
  node.assign(taskOf('a', sh('exec sleep 600')), taskOf('b', sh('exec sleep 600')));
  const { pid } = (await node.reaches('a', 'RUNNING')).container;
  await node.reaches('b', 'RUNNING');
  await node.agent.stop();
  node.boot();
  await node.agent.ready;
  node.desire('b', TaskState.SHUTDOWN);
  await node.reaches('b', 'SHUTDOWN');
  const record = await readRecord(join(node.folder, 'a'));
  expect([node.state('a'), record.pid, await isAlive(record)]).toEqual(['RUNNING', pid, true]);
  await node.agent.stop();
  await killProcessTasks(node.folder);
  await eventually(async () => !(await isAlive(record)));
});

test('the first format of a record opens', async () => {
  const record = await readRecord(join(import.meta.dirname, 'fixtures', 'format-1'));
  expect(record).toMatchObject({ pid: 4321, ports: { 80: 40000 }, exitCode: 3 });
});

const SERVER = `require('net').createServer((s) => s.end(process.env.NAME)).listen(process.env.PORT, '127.0.0.1')`;

function server(id, publishedPort) {
  const container = { command: [process.execPath, '-e', SERVER], env: [`NAME=${id}`] };
  return taskOf(id, container, { endpoint: { ports: [{ targetPort: 80, publishedPort }] } });
}

test('the nodes of one machine share a published port, and take it over when its holder goes', async () => {
  const port = await freePort();
  const answers = async () => {
    const names = new Set();
    for (let i = 0; i < 6; i++) names.add(await text(connect(port, '127.0.0.1')));
    return [...names].sort().join('');
  };
  const [a, b, c] = [new Node(), new Node(), new Node()];
  a.assign(server('a', port));
  await a.reaches('a', 'RUNNING');
  b.assign(server('b', port));
  c.assign(server('c', port));
  await eventually(async () => (await answers()) === 'abc');
  if (process.platform === 'linux') await expect(text(connect(port, '127.0.0.2'))).rejects.toThrow('ECONNREFUSED');
  await a.agent.stop();
  await eventually(async () => (await answers()) === 'bc');
  a.boot();
  b.desire('b', TaskState.SHUTDOWN);
  await eventually(async () => (await answers()) === 'ac');
  await Promise.all([a, c].map(({ agent }) => agent.leave()));
  await eventually(() =>
    answers().then(
      () => false,
      ({ code }) => code === 'ECONNREFUSED',
    ),
  );
});

test('a port that another program holds fails the task by name', async () => {
  const other = createServer().listen(0, '127.0.0.1');
  await once(other, 'listening');
  const { port } = other.address();
  const node = new Node();
  node.assign(server('a', port));
  expect((await node.reaches('a', 'FAILED')).err).toBe(`cannot publish 127.0.0.1:${port}: address already in use`);
  other.close();
});
