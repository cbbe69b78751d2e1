// The agent of a real worker, under a real manager.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { startCluster } from '../support/cluster.js';
import { startExec } from '../support/exec.js';
import { runningTasks, sleepers } from '../support/specs.js';
import { eventually } from '../support/wait.js';

let cluster, manager, worker, serviceId, task;

beforeAll(async () => {
  cluster = await startCluster({ managers: 1, workers: 1 });
  [manager, worker] = cluster.nodes;
  const spec = sleepers('idle', 1);
  const placement = { constraints: ['node.role==worker'], preferences: [], platforms: [], maxReplicas: 0 };
  serviceId = (await manager.control.createService({ spec: { ...spec, task: { ...spec.task, placement } } })).service
    .id;
  task = await eventually(async () => (await runningTasks(manager.control, serviceId))[0]);
});

afterAll(() => cluster?.destroy());

test('a command runs beside a task, with its input, both outputs and its exit code', async () => {
  const command = ['sh', '-c', 'cat; echo $A >&2; exit 3'];
  const exec = startExec(manager, { taskId: task.id, command, stdin: true, env: ['A=b'] });
  for (let i = 0; i < 50; i++) exec.send({ stdin: Buffer.alloc(20_000, 'x') });
  exec.send({ closeStdin: true });
  expect([await exec.exited, exec.stdout.length, exec.stderr]).toEqual([3, 1_000_000, 'b\n']);
  await expect(startExec(manager, { taskId: task.id, command: ['no-such'] }).exited).rejects.toThrow(
    'cannot run "no-such"',
  );
});

test('a task outlives a killed swarmd, and is replaced when it dies after that', async () => {
  await worker.stop('SIGKILL');
  await worker.start();
  await eventually(async () => (await startExec(manager, { taskId: task.id, command: ['true'] }).exited) === 0);
  expect(await runningTasks(manager.control, serviceId)).toMatchObject([
    { id: task.id, status: { container: { pid: task.status.container.pid } } },
  ]);
  process.kill(task.status.container.pid, 'SIGKILL');
  await eventually(async () => (await runningTasks(manager.control, serviceId)).some(({ id }) => id !== task.id));
});
