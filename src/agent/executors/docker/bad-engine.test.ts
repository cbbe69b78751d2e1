// A real Engine is tested in test/lab. This one answers every call with a damaged copy of a good answer.
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, expect, test } from 'vitest';
import { NODE_ID, ScriptedManagers, taskOf } from '../../../../test/support/agent.js';
import { recordingLogger, seededRandom } from '../../../../test/support/runtime.js';
import { eventually } from '../../../../test/support/wait.js';
import { NodeDescription, TaskState, TaskStatus } from '../../../api/swarmkit.js';
import { encode } from '../../../api/wire.js';
import { Engine } from '../../../engine/client.js';
import { systemClock } from '../../../runtime/clock.js';
import { createDockerExecutor } from './executor.js';

const JUNK = [null, '', 'text', -1, 1e300, 0.5, true, [], [null], {}, { toString: 1 }];
const fastClock = { ...systemClock, after: (ms, callback) => systemClock.after(ms < 2000 ? ms / 100 : ms, callback) };
let cleanUp;

afterEach(() => cleanUp());

function goodAnswer(url, running) {
  const id = /web\.1\.(\w+)/.exec(url)?.[1];
  const Labels = { 'com.docker.swarm.task.id': id ?? 'stray', 'com.docker.swarm.node.id': NODE_ID };
  if (url.includes('/info')) {
    const GenericResources = [{ NamedResourceSpec: { Kind: 'gpu', Value: 'one' } }];
    return { Name: 'host', NCPU: 2, MemTotal: 9, Labels: ['a=b'], Plugins: { Log: ['local'] }, GenericResources };
  }
  if (url.includes('/plugins')) return [{ Name: 'p', Enabled: true, Config: { Interface: { Types: ['docker.a/1'] } } }];
  if (url.includes('/containers/json')) return [{ Id: 'stray', Labels }];
  if (url.includes('/events')) return { Type: 'container', Action: 'die', Actor: { Attributes: Labels } };
  return {
    Id: `web.1.${id}`,
    Warnings: ['careful'],
    Config: { Labels },
    State: { Running: running, Pid: 1, ExitCode: 1, Error: 'x', Health: { Status: 'healthy', Log: [{ Output: 'x' }] } },
    NetworkSettings: { Ports: { '80/tcp': [{ HostPort: '81' }] } },
  };
}

async function underEngine(answer) {
  const folder = mkdtempSync(join(tmpdir(), 'starling-engine-'));
  const server = createServer((request, response) => answer(request, response.setHeader('api-version', '1.41')));
  await once(server.listen(join(folder, 'sock')), 'listening');
  const runtime = { clock: fastClock, random: seededRandom(1), log: recordingLogger() };
  const engine = new Engine(`unix://${join(folder, 'sock')}`);
  const managers = new ScriptedManagers(runtime);
  const agent = managers.startAgent(createDockerExecutor({ runtime, nodeId: NODE_ID, engine }));
  cleanUp = async () => {
    await agent.stop();
    server.close().closeAllConnections();
    rmSync(folder, { recursive: true });
  };
  await agent.ready;
  return managers;
}

test('whatever an Engine answers, tasks end and all that is reported can be sent', async () => {
  const random = seededRandom(2);
  const damage = (value) => {
    if (random.fraction() < 0.08) return JUNK[Math.floor(random.fraction() * JUNK.length)];
    if (typeof value !== 'object') return value;
    const entries = Object.entries(value).map(([key, part]) => [key, damage(part)]);
    return Array.isArray(value) ? entries.map(([, part]) => part) : Object.fromEntries(entries);
  };
  const managers = await underEngine(({ url }, response) => {
    const text = JSON.stringify(damage(goodAnswer(url, random.fraction() < 0.3)));
    const fate = random.fraction();
    if (fate < 0.03) response.destroy();
    else response.writeHead(fate < 0.06 ? 500 : 200).end(fate > 0.97 ? text.slice(1) : text);
  });
  const ids = Array.from({ length: Number(process.env.FUZZ_RUNS ?? 60) }, (_, i) => `t${i}`);
  managers.assign(...ids.map((id) => taskOf(id)));
  await eventually(() => ids.every((id) => managers.status(id).state > TaskState.RUNNING));
  for (const { status } of managers.reports.flat())
    expect(TaskStatus.decode(encode(TaskStatus, status))).toMatchObject(status);
  for (const { request } of managers.attempts) encode(NodeDescription, request.description);
});

test('an Engine that answers with errors does not get a running container stopped', async () => {
  let failures = 0;
  const changes = [];
  const managers = await underEngine(({ method, url }, response) => {
    if (method !== 'GET') changes.push(url);
    if (url.includes('/events')) response.flushHeaders();
    else if (url.includes('web.1.a') && ++failures <= 3)
      response.writeHead(500).end(failures === 1 ? '{"message":"busy"}' : '<html>');
    else if (url.includes('web.1.a') && failures === 4) response.end('{}');
    else response.end(JSON.stringify(url.includes('/containers/json') ? [] : goodAnswer(url, true)));
  });
  managers.assign(taskOf('a', {}, { status: { state: TaskState.RUNNING } }));
  await eventually(() => failures === 5);
  expect([managers.state('a'), changes]).toEqual(['RUNNING', []]);
});
