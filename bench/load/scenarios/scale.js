// Many agents and many tasks, spread evenly over --services services.
import { watchRunning } from '../lib/tasks.js';
import { now, pool, range, round, seconds, sleep, until } from '../lib/util.js';
import { TaskState } from '../lib/wire.js';

/** `hold` is the seconds for which the cluster must then keep every session. */
export const defaults = { agents: 100, tasks: 10_000, services: 1, hold: 1 };
const CREATES_AT_ONCE = 16;

export async function deploy(cluster, { tasks, services }, result) {
  result.seenRunning = 0;
  // Counted by slot, so that the replacement of a lost task is not taken for progress.
  const slots = new Set();
  let start;
  await watchRunning(cluster, ({ service_id, slot }, time) => {
    result.seenRunning = slots.add(`${service_id}.${slot}`).size;
    result.firstRunningS ??= seconds(time - start);
    if (slots.size === tasks) result.allRunningS ??= seconds(time - start);
  });

  start = now();
  await pool(range(services), CREATES_AT_ONCE, cluster.signal, (i) => {
    const replicas = Math.floor(tasks / services) + (i < tasks % services ? 1 : 0);
    return cluster.control('CreateService', { spec: cluster.serviceSpec(i, replicas) }, 120_000);
  });
  result.createS = seconds(now() - start);
  await until(cluster.signal, () => slots.size === tasks);
}

export async function list(cluster, { tasks }, result) {
  result.listTasksMs = [];
  let listed;
  for (const _ of range(3)) {
    const start = now();
    listed = (await cluster.control('ListTasks', {}, 60_000)).tasks;
    result.listTasksMs.push(round(now() - start));
  }
  const own = listed.filter((task) => task.service_annotations.name.startsWith(cluster.name));
  const live = own.filter(
    (task) => task.status.state === TaskState.RUNNING && task.desired_state === TaskState.RUNNING,
  );
  Object.assign(result, {
    listed: own.length,
    listedRunning: live.length,
    nodesUsed: new Set(live.map((t) => t.node_id)).size,
  });
  if (live.length !== tasks) throw new Error(`ListTasks shows ${live.length} of ${tasks} tasks running`);
}

export async function run(cluster, options, result) {
  result.joinS = seconds(await cluster.startAgents(options.agents));
  await deploy(cluster, options, result);
  await sleep(options.hold * 1000);
  await list(cluster, options, result);
}
