// What does not fit in a text scenario: sizes, costs, and the shape of a task.
import { expect, test } from 'vitest';
import { UsageDefinition } from '../../src/api/starling.js';
import { Task, TaskState } from '../../src/api/swarmkit.js';
import { MAX_STARTING } from '../../src/manager/orchestrator/replicated.js';
import { collect } from '../support/control.js';
import { COMMANDS } from './support/commands.js';
import { newSpec } from './support/options.js';
import { counts } from './support/views.js';
import { World } from './support/world.js';

async function run(world, ...lines) {
  for (const [name, ...words] of lines.map((line) => line.split(' '))) {
    await COMMANDS[name](world, words);
    await world.clock.advance();
  }
  expect(world.runtime.log.errors()).toEqual([]);
}

async function start(...lines) {
  const world = await World.start({ checked: false });
  await run(world, ...lines);
  return world;
}

test('a small service is created, allocated and assigned in one entry, as stock would write its task', async () => {
  const world = await start('nodes a');
  const created = [];
  world.observers.push((change) => change.before || created.push(change.after));
  await run(world, 'create web port=80');
  const [service, task] = created;
  expect(task).toMatchObject({ slot: 1, nodeId: 'a', specVersion: { index: 0 }, desiredState: TaskState.RUNNING });
  expect(task.status.state).toBe(TaskState.ASSIGNED);
  expect(task.meta.version).toEqual(service.meta.version);
  expect([task.spec, task.endpoint.spec]).toEqual([service.spec.task, service.spec.endpoint]);
  expect([task.annotations, task.jobIteration]).toEqual([undefined, undefined]);
});

test("a task gets the cluster's log driver unless it has its own", async () => {
  const world = await start('nodes a');
  await world.write((tx) => {
    const cluster = tx.get('cluster', 'cluster');
    const taskDefaults = { logDriver: { name: 'journald', options: {} } };
    tx.update('cluster', { ...cluster, spec: { ...cluster.spec, taskDefaults } });
  });
  await run(world, 'create plain', 'create own log-driver=gelf');
  expect(world.view.all('task').map(({ logDriver }) => logDriver.name)).toEqual(['journald', 'gelf']);
});

test('four billion replicas, as a stock leader may have stored, stay bounded and hold up no other service', async () => {
  const world = await start('nodes a');
  const spec = newSpec('huge', ['replicas=4000000000'], world.view);
  let tasksBeforeSmall;
  world.observers.push(({ after }) => {
    if (after?.serviceAnnotations?.name === 'small') tasksBeforeSmall ??= world.view.count('task');
  });
  world.solo.head.write((tx) => {
    tx.create('service', { id: 'huge', spec, pendingDelete: false });
    tx.create('service', { id: 'small', spec: newSpec('small', []), pendingDelete: false });
  });
  await run(world, 'wait 1m');
  expect(counts(world)).toEqual([`huge a=${MAX_STARTING + 1000}`, 'small a=1']);
  expect(tasksBeforeSmall).toBeLessThan(MAX_STARTING / 4);
});

test('the largest spec rolls out in entries that stock managers accept', async () => {
  const world = await start('nodes a');
  const large = (tag) => {
    const spec = newSpec('web', ['replicas=8', 'parallelism=0', `image=${tag}`]);
    return {
      ...spec,
      task: { ...spec.task, container: { ...spec.task.container, env: [`A=${tag.repeat(240_000)}`] } },
    };
  };
  await world.call('createService', { spec: large('v1') });
  await run(world, 'wait 1s');
  const { id, meta } = world.view.byName('service', 'web');
  await world.call('updateService', { serviceId: id, serviceVersion: meta.version, spec: large('v2') });
  await run(world, 'wait 5s');
  expect(world.view.get('service', id).updateStatus.message).toBe('update completed');
  expect(Math.max(...world.solo.entries.map(({ length }) => length))).toBeLessThan(1.5 * 2 ** 20);
});

test('a failure in a large service reads a few objects, and a settled cluster writes nothing', async () => {
  const world = await start('nodes a b c', 'create web replicas=2000 restart-delay=0s');
  const { head } = world.solo;
  const [task] = head.all('task');
  let reads = 0;
  for (const method of ['get', 'find', 'all']) {
    const original = head[method].bind(head);
    head[method] = (...args) => {
      const result = original(...args);
      reads += Array.isArray(result) ? result.length : 1;
      return result;
    };
  }
  await world.write((tx) => world.report(tx, task, TaskState.FAILED));
  await run(world, 'wait 1m');
  expect(world.view.count('task')).toBe(2001);
  expect(reads).toBeLessThan(200);
  const entries = world.solo.entries.length;
  await run(world, 'wait 1h');
  expect(world.solo.entries.length).toBe(entries);
});

test('many waiting tasks are not rewritten for each node that joins, and end up with the right count', async () => {
  const world = await start('nodes first', 'create web replicas=500 constraint=node.role==manager');
  let writes = 0;
  world.observers.push(({ kind }) => {
    if (kind === 'task') writes++;
  });
  await run(world, ...Array.from({ length: 20 }, (_, i) => `nodes n${i}`), 'wait 1s');
  expect(writes).toBeLessThan(1000);
  expect(new Set(world.view.all('task').map(({ status }) => status.err))).toEqual(
    new Set(['no suitable node (scheduling constraints not satisfied on 21 nodes: node.role==manager)']),
  );
});

test('a new leader that is still counting tasks gives no reservation twice, and loses none', async () => {
  const world = await start('nodes a cpus=12', 'create web replicas=1300 cpus=0.01');
  world.elect();
  world.solo.head.write((tx) => {
    for (const task of tx.all('task').filter(({ slot }) => slot % 600 === 0)) world.report(tx, task, TaskState.FAILED);
  });
  await run(world, 'wait 10s');
  expect(counts(world)).toEqual(['web a=1200 waiting=100']);
});

test('an attachment is reaped with its node', async () => {
  const world = await start('nodes a', 'network back', 'attach a back');
  expect(world.view.count('task')).toBe(1);
  await run(world, 'remove-node a');
  expect(world.view.count('task')).toBe(0);
});

test('tasks of a service that went under an earlier leader are removed', async () => {
  const world = await start('nodes a');
  world.solo.elect();
  const left = { id: 'left', serviceId: 'gone', nodeId: 'a', spec: newSpec('gone', []).task };
  await world.write((tx) => tx.create('task', Task.fromPartial({ ...left, status: { state: TaskState.RUNNING } })));
  await run(world, 'new-leader');
  expect(world.view.count('task')).toBe(0);
});

test('agents hear which services to measure', async () => {
  const world = await start('nodes a', 'create plain');
  const seen = collect((options) => world.channel('a').client(UsageDefinition).listenUsageWanted({}, options));
  await run(world, 'wait 1s', 'create web cpus=1 starling.autoscale.max=2 starling.autoscale.cpu=50');
  const { id } = world.view.byName('service', 'web');
  await run(world, 'remove web');
  expect(seen.messages.map(({ serviceIds }) => serviceIds)).toEqual([[], [id], []]);
  seen.cancel();
});
