import { ListTasksRequest_Filters, ServiceSpec, TaskState } from '../../src/api/swarmkit.js';

/** A replicated service that only waits. It runs with either executor. */
export function sleepers(name, replicas) {
  return ServiceSpec.create({
    annotations: { name },
    replicated: { replicas },
    task: {
      container: { image: 'busybox:latest', command: ['sleep', '3600'], stopGracePeriod: { nanos: 1e8 } },
      restart: { condition: 2, delay: { nanos: 1e8 } },
    },
  });
}

export async function runningTasks(control, serviceId) {
  const { tasks } = await control.listTasks(
    { filters: ListTasksRequest_Filters.create({ serviceIds: [serviceId] }) },
    { timeoutMs: 10_000 },
  );
  return tasks.filter(
    ({ status, desiredState }) => status.state === TaskState.RUNNING && desiredState === TaskState.RUNNING,
  );
}

/** Has dead nodes noticed within a few seconds, where the default takes fifteen. */
export async function quickenHeartbeats(control) {
  const [{ id, meta, spec }] = (await control.listClusters({})).clusters;
  const dispatcher = { heartbeatPeriod: { seconds: 1, nanos: 0 } };
  await control.updateCluster({ clusterId: id, clusterVersion: meta.version, spec: { ...spec, dispatcher } });
}
