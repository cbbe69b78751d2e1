// A stop-first rolling update to a new image, with no delay between tasks.
import { watchRunning } from '../lib/tasks.js';
import { now, seconds, until } from '../lib/util.js';

export const defaults = { agents: 10, replicas: 200, parallelism: 10 };
const [OLD, NEW] = ['busybox:latest', 'busybox:v2'];

export async function run(cluster, { agents, replicas, parallelism }, result) {
  await cluster.startAgents(agents);
  const slots = { [OLD]: new Set(), [NEW]: new Set() };
  let last;
  await watchRunning(cluster, (task, time) => {
    slots[task.spec.container.image].add(String(task.slot));
    result.updated = slots[NEW].size;
    last = time;
  });

  const spec = (image) => ({ ...cluster.serviceSpec('update', replicas, image), update: { parallelism, delay: {} } });
  const {
    service: { id },
  } = await cluster.control('CreateService', { spec: spec(OLD) });
  await until(cluster.signal, () => slots[OLD].size === replicas);

  const { service } = await cluster.control('GetService', { service_id: id });
  const start = now();
  await cluster.control('UpdateService', { service_id: id, service_version: service.meta.version, spec: spec(NEW) });
  await until(cluster.signal, () => slots[NEW].size === replicas);
  result.updateS = seconds(last - start);
}
