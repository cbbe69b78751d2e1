// One 1-replica service after another: how long until an agent has the task, and until it shows as RUNNING.
import { watchRunning } from '../lib/tasks.js';
import { now, percentiles, range, sleep, until } from '../lib/util.js';

export const defaults = { agents: 10, count: 100 };

export async function run(cluster, { agents, count }, result) {
  await cluster.startAgents(agents);
  const assigned = new Map();
  const running = new Map();
  cluster.onAssigned = ({ service_id }) => assigned.has(service_id) || assigned.set(service_id, now());
  await watchRunning(cluster, ({ service_id }, time) => running.set(service_id, time));

  const samples = [];
  for (const i of range(count)) {
    await sleep(Math.random() * 100); // or each call would start in step with the manager's batching timers
    const start = now();
    const {
      service: { id },
    } = await cluster.control('CreateService', { spec: cluster.serviceSpec(i, 1) });
    const ack = now() - start;
    await until(cluster.signal, () => running.has(id));
    samples.push({ ack, assigned: assigned.get(id) - start, running: running.get(id) - start });
  }
  for (const step of ['ack', 'assigned', 'running']) result[`${step}Ms`] = percentiles(samples.map((s) => s[step]));
}
