// How many tasks a service wants, and how many it has.
import type { Assessment_Counts } from '../../api/starling.js';
import {
  type Service,
  type ListServiceStatusesResponse_ServiceStatus as ServiceStatus,
  TaskState,
} from '../../api/swarmkit.js';
import { hasSchedule } from '../labels.js';
import { wantsTaskOn } from '../nodes.js';
import { isGlobal, isJob, isOfCurrentRun, isRunning, isUpToDate, isWanted, stateOf } from '../tasks.js';
import type { View } from '../view.js';
import type { SlotState } from './slots.js';

export function awaitsFirstTick({ spec, jobStatus }: Service): boolean {
  return hasSchedule(spec) && !jobStatus?.lastExecution;
}

export function desiredOf(view: View, service: Service, slots: readonly SlotState[]): number {
  const { spec } = service;
  if (awaitsFirstTick(service)) return 0;
  if (!isGlobal(spec)) return spec?.replicated?.replicas ?? spec?.replicatedJob?.totalCompletions ?? 0;
  const keys = new Set(slots.map(({ key }) => key));
  return keys.size + view.all('node').filter((node) => !keys.has(node.id) && wantsTaskOn(service, node)).length;
}

export function countsOf(view: View, service: Service, slots: readonly SlotState[]): Assessment_Counts {
  const job = isJob(service.spec);
  const running = serviceStatus(view, service.id).runningTasks;
  const counts = { desired: desiredOf(view, service, slots), ready: 0, updated: 0, running, failed: 0 };
  for (const { condition, task, serving } of slots) {
    if (condition === 'failed') counts.failed++;
    const ready = condition === 'complete' ? task : job ? undefined : serving;
    if (!ready) continue;
    counts.ready++;
    if (job || isUpToDate(service, ready, view.get('node', ready.nodeId))) counts.updated++;
  }
  return counts;
}

/** The figures behind "2/3" in Docker's list of services, as Swarm counts them. */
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
