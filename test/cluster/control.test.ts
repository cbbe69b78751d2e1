// The streams of the Control API through a follower, and what a real manager does at its limits.
import { afterAll, beforeAll, expect, it } from 'vitest';
import { Code } from '../../src/api/errors.js';
import { ExecInput, TaskExecDefinition } from '../../src/api/starling.js';
import {
  ConfigSpec,
  LogsDefinition,
  SubscribeLogsRequest,
  WatchDefinition,
  WatchRequest,
} from '../../src/api/swarmkit.js';
import { startCluster } from '../support/cluster.js';
import { collect } from '../support/control.js';
import { runningTasks, sleepers } from '../support/specs.js';
import { eventually } from '../support/wait.js';

let cluster;
let follower;
let serviceId;

beforeAll(async () => {
  cluster = await startCluster({ managers: 2, workers: 1 });
  const leader = await cluster.leader();
  follower = cluster.nodes.slice(0, 2).find((node) => node !== leader);
  const spec = sleepers('talker', 3);
  Object.assign(spec.task.container, {
    command: ['sh', '-c', 'echo "hello $NODE"; exec sleep 3600'],
    env: ['NODE={{.Node.Hostname}}'],
  });
  serviceId = (await follower.control.createService({ spec })).service.id;
  await eventually(async () => (await runningTasks(follower.control, serviceId)).length === 3);
});
afterAll(() => cluster?.destroy());

it('runs a command in a task on every node, with its input, output and exit code', async () => {
  for (const { id: taskId } of await runningTasks(follower.control, serviceId)) {
    async function* inputs() {
      yield ExecInput.fromPartial({ start: { taskId, stdin: true, command: ['sh', '-c', 'tr a-z A-Z; exit 3'] } });
      for (let i = 0; i < 16; i++) yield ExecInput.fromPartial({ stdin: Buffer.alloc(65_536, 'x') });
    }
    const outputs = [];
    for await (const output of follower.client(TaskExecDefinition).exec(inputs())) outputs.push(output);
    expect(Buffer.concat(outputs.map(({ stdout }) => stdout)).equals(Buffer.alloc(16 * 65_536, 'X'))).toBe(true);
    expect(outputs.at(-1).exit.code).toBe(3);
  }
});

it('refuses four billion replicas and a message of 9 MB, and carries on', async () => {
  await expect(follower.control.createService({ spec: sleepers('huge', 4e9) })).rejects.toThrow('over the limit');
  const spec = ConfigSpec.create({ annotations: { name: 'huge' }, data: Buffer.alloc(9e6) });
  await expect(follower.control.createConfig({ spec })).rejects.toMatchObject({ code: Code.ResourceExhausted });
  expect((await follower.control.listServices({})).services).toHaveLength(1);
});

it('relays a watch, which resumes from a version', async () => {
  const create = async (name) =>
    (
      await follower.control.createConfig({
        spec: ConfigSpec.create({ annotations: { name }, data: Buffer.from('x') }),
      })
    ).config;
  const { meta } = await create('before');
  await create('missed');
  const request = WatchRequest.fromPartial({ entries: [{ kind: 'config', action: 1 }], resumeFrom: meta.version });
  const { messages, cancel } = collect((options) => follower.client(WatchDefinition).watch(request, options));
  await eventually(() => messages.length === 2);
  await create('live');
  await eventually(() => messages.length === 3);
  cancel();
  expect(messages.flatMap(({ events }) => events.map(({ object }) => object.config.spec.annotations.name))).toEqual([
    'missed',
    'live',
  ]);
});

it('gathers logs from every node, and names one that is gone', async () => {
  async function logs() {
    const request = SubscribeLogsRequest.fromPartial({ selector: { serviceIds: [serviceId] } });
    const seen = collect((options) => follower.client(LogsDefinition).subscribeLogs(request, options));
    await eventually(() => seen.ended);
    const lines = seen.messages.flatMap(({ messages }) => messages.map(({ data }) => data.toString().trim()));
    return { lines: lines.sort(), warning: seen.error?.message };
  }
  expect(await logs()).toEqual({ lines: ['hello n1', 'hello n2', 'hello n3'] });
  await cluster.nodes[2].stop('SIGKILL');
  expect(await logs()).toEqual({ lines: ['hello n1', 'hello n2'], warning: expect.stringContaining('(n3)') });
});
