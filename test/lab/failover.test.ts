// The main job: a replicated service keeps running in real containers through the loss of any host.
import { afterAll, beforeAll, expect, it } from 'vitest';
import { ConfigSpec, ServiceSpec, TaskState } from '../../src/api/swarmkit.js';
import { runningTasks, sleepers } from '../support/specs.js';
import { eventually, eventuallyPasses } from '../support/wait.js';
import { Lab } from './support/lab.js';

let lab;
let managers;
let serviceId;
const acknowledged = [];

const counts = (hosts) => Promise.all(hosts.map(async (host) => (await host.containers('web')).length));
let writes = 0;
async function write({ swarmd }) {
  const spec = ConfigSpec.create({ annotations: { name: `write-${writes++}` }, data: Buffer.from('x') });
  acknowledged.push((await swarmd.control.createConfig({ spec }, { timeoutMs: 10_000 })).config.id);
  return true;
}

beforeAll(async () => {
  lab = await Lab.up(4);
  managers = lab.hosts.slice(0, 3);
  await lab.formCluster({ managers: 3 });
});
afterAll(() => lab?.down());

it('spreads a service that was created through a follower', async () => {
  const leader = await lab.leader();
  const { swarmd } = managers.find((host) => host !== leader);
  ({ id: serviceId } = (await swarmd.control.createService({ spec: sleepers('web', 6) })).service);
  await eventuallyPasses(async () => expect(await swarmd.ctl('service', 'ls')).toContain('6/6'));
  expect(await counts(managers)).toEqual([2, 2, 2]);
  expect((await swarmd.ctl('node', 'ls')).match(/\bREACHABLE/g)).toHaveLength(3);
  const [task] = await runningTasks(swarmd.control, serviceId);
  const names = await Promise.all(
    managers.map((host) => host.docker('ps', '--format', '{{.Names}} {{.Label "com.docker.swarm.task.id"}}')),
  );
  expect(names.join('\n')).toContain(`web.${task.slot}.${task.id} ${task.id}`);
});

it('keeps the containers of a swarmd that is killed and started again', async () => {
  const host = await lab.leader();
  const before = await host.containers('web');
  await host.swarmd.stop('SIGKILL');
  await host.swarmd.start();
  await host.swarmd.nodesReady(3);
  await eventually(async () => (await runningTasks(host.swarmd.control, serviceId)).length === 6);
  expect(await host.containers('web')).toEqual(before);
  expect(await counts(managers)).toEqual([2, 2, 2]);
});

it("carries on when the leader's host loses power", async () => {
  const leader = await lab.leader();
  const survivors = managers.filter((host) => host !== leader);
  await write(leader);
  await leader.crash();
  await eventually(() => write(survivors[0]));
  await eventuallyPasses(async () => expect(await counts(survivors)).toEqual([3, 3]), 90_000);
  await leader.boot();
  await leader.swarmd.start();
  await leader.swarmd.nodesReady(3);
});

it('is whole again, with every acknowledged write, after all hosts lose power under load', async () => {
  const before = acknowledged.length;
  const writers = managers.map(async (host) => {
    for (let i = 0; i < 20_000; i++) await write(host);
  });
  const writing = Promise.allSettled(writers);
  await eventually(() => acknowledged.length > before + 100);
  await Promise.all(managers.map((host) => host.crash()));
  await writing;
  await Promise.all(managers.map((host) => host.boot().then(() => host.swarmd.start())));
  await eventuallyPasses(async () => expect((await counts(managers)).reduce((a, b) => a + b)).toBe(6), 90_000);
  const { control } = managers[0].swarmd;
  const present = new Set((await control.listConfigs({})).configs.map(({ id }) => id));
  expect(acknowledged.filter((id) => !present.has(id))).toEqual([]);
  await eventually(async () => (await runningTasks(control, serviceId)).length === 6);
});

it('says which image is missing', async () => {
  const { control } = managers[0].swarmd;
  const task = { container: { image: 'no-such-image:1' }, restart: {} };
  const { service } = await control.createService({ spec: ServiceSpec.create({ ...sleepers('missing', 1), task }) });
  const rejected = await eventually(async () =>
    (await control.listTasks({})).tasks.find(
      (each) => each.serviceId === service.id && each.status.state === TaskState.REJECTED,
    ),
  );
  expect(rejected.status.err).toContain('no-such-image:1');
});

it('gives a task to a stock Engine that joined with our token', async () => {
  const [{ swarmd }, stock] = [managers[1], lab.hosts[3]];
  await stock.docker('swarm', 'join', '--token', (await swarmd.tokens()).worker, swarmd.address);
  const spec = sleepers('stock', 1);
  const task = { ...spec.task, placement: { constraints: ['node.role==worker'] } };
  const { service } = await swarmd.control.createService({ spec: ServiceSpec.create({ ...spec, task }) });
  const running = await eventually(async () => (await runningTasks(swarmd.control, service.id))[0]);
  expect(await stock.containers('stock')).toEqual([running.status.container.containerId]);
});
