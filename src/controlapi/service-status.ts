// The figures behind "2/3" in a list of services.

import { type ListServiceStatusesResponse_ServiceStatus as ServiceStatus, TaskState } from '../api/swarmkit.js';
import { isOfCurrentRun, isRunning, isWanted, stateOf } from '../model/tasks.js';
import type { View } from '../model/view.js';
import type { Clock } from '../runtime/clock.js';
import { nextTurn, SLICE_MS } from '../runtime/waiting.js';

export async function serviceStatuses(clock: Clock, view: View, ids: readonly string[]): Promise<ServiceStatus[]> {
  const statuses = new Map<string, ServiceStatus>();
  let deadline = clock.monotonic() + SLICE_MS;
  for (const id of new Set(ids)) {
    statuses.set(id, serviceStatus(view, id));
    if (clock.monotonic() < deadline) continue;
    await nextTurn(clock);
    deadline = clock.monotonic() + SLICE_MS;
  }
  return ids.map((id) => statuses.get(id) as ServiceStatus);
}

export function serviceStatus(view: View, serviceId: string): ServiceStatus {
  const service = view.get('service', serviceId);
  const { replicated, replicatedJob, global, globalJob } = service?.spec ?? {};
  const job = replicatedJob || globalJob ? service : undefined;
  const status = {
    serviceId,
    desiredTasks: replicated?.replicas ?? replicatedJob?.maxConcurrent ?? 0,
    runningTasks: 0,
    completedTasks: 0,
  };
  const wantedNodes = new Set<string>();
  for (const task of view.find('task', 'service', serviceId)) {
    if (job && !isOfCurrentRun(job, task)) continue;
    const completed = job && stateOf(task) === TaskState.COMPLETE;
    if (completed) status.completedTasks++;
    if (isRunning(task, view.get('node', task.nodeId))) status.runningTasks++;
    if (!completed && isWanted(task)) wantedNodes.add(task.nodeId);
  }
  return global || globalJob ? { ...status, desiredTasks: wantedNodes.size } : status;
}
