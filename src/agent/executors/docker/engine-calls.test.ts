// Which calls a container costs. A real Engine is tested in test/lab.
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { NODE_ID, ScriptedManagers, taskOf } from '../../../../test/support/agent.js';
import { recordingLogger, seededRandom } from '../../../../test/support/runtime.js';
import { eventually } from '../../../../test/support/wait.js';
import { Engine } from '../../../engine/client.js';
import { systemClock } from '../../../runtime/clock.js';
import { noNetworking } from '../../network/task-networking.js';
import { createDockerExecutor } from './executor.js';

const endpoints = ['front', 'back'].map((network) => ({ network, settings: {} }));

/** Runs one task on two networks. `onStarted` is called between the container's start and its report. */
async function runTask(apiVersion, onStarted = () => {}) {
  const calls = [];
  let container, events;
  const change = (Action, State) => {
    container.State = State;
    events.write(`${JSON.stringify({ Type: 'container', Action, Actor: { Attributes: container.Config.Labels } })}\n`);
  };
  const exit = () => change('die', { Status: 'exited', Running: false, ExitCode: 3 });
  const server = createServer(async (request, response) => {
    const action = request.url.replace(/\?.*/, '').split('/').at(-1);
    response.setHeader('api-version', apiVersion);
    if (action === 'events') {
      events = response;
      return response.flushHeaders();
    }
    if (!/\/containers\/(?!json)|\/connect/.test(request.url)) return response.end('[]');
    if (action === 'create') {
      const { Labels, NetworkingConfig } = await json(request);
      container = { Id: 'c', Config: { Labels }, State: { Status: 'created', Running: false } };
      calls.push(`create on ${Object.keys(NetworkingConfig.EndpointsConfig)}`);
    } else calls.push(action);
    if (action === 'start') change('start', { Status: 'running', Running: true });
    response.writeHead(container ? 200 : 404).end(JSON.stringify(container));
  });
  const folder = mkdtempSync(join(tmpdir(), 'starling-engine-'));
  await once(server.listen(join(folder, 'sock')), 'listening');
  const runtime = { clock: systemClock, random: seededRandom(1), log: recordingLogger() };
  const engine = new Engine(`unix://${join(folder, 'sock')}`);
  const prepare = async () => ({ hostConfig: {}, endpoints });
  const networking = { ...noNetworking, prepare, started: async () => onStarted(exit) };
  const managers = new ScriptedManagers(runtime);
  const agent = managers.startAgent(createDockerExecutor({ runtime, nodeId: NODE_ID, engine, networking }));
  onTestFinished(async () => {
    await agent.stop();
    server.close().closeAllConnections();
    rmSync(folder, { recursive: true });
  });
  await eventually(() => events);
  managers.assign(taskOf('a'));
  return { calls, exit, reaches: (state) => eventually(() => managers.state('a') === state, 20_000) };
}

test.each([
  ['1.44', ['create on front,back']],
  ['1.41', ['create on front', 'connect']],
])('a start on API %s looks at the container three times, and again only when it ends', async (version, making) => {
  const { calls, exit, reaches } = await runTask(version);
  await reaches('RUNNING');
  expect(calls).toEqual(['json', ...making, 'json', 'start', 'json']);
  exit();
  await reaches('FAILED');
});

test('a container that ends while its networks are set up is not missed', async () => {
  const { reaches } = await runTask('1.44', (exit) => exit());
  await expect(reaches('FAILED')).resolves.toBe(true);
});
