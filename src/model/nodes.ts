// Which nodes take tasks.
import { type Node, NodeStatus_State, type Service, type Task } from '../api/swarmkit.js';
import { toMillis } from '../api/time.js';
import { meetsConstraints } from './constraints.js';
import { hasSchedule } from './labels.js';
import { isWanted } from './tasks.js';

export const hostnameOf = (node: Node): string => node.description?.hostname || node.id;

/** An engine label that a node gives itself while its host powers off. It is then treated as drained. */
export const SHUTTING_DOWN_LABEL = 'starling.shutting-down';

export function isShuttingDown({ description }: Node): boolean {
  return description?.engine?.labels[SHUTTING_DOWN_LABEL] === 'true';
}

export function takesNewTasks(node: Node): boolean {
  return node.status?.state === NodeStatus_State.READY && !node.spec?.availability && !isShuttingDown(node);
}

/** Whether a global service or job gives the node a task, if it has none. */
export function wantsTaskOn(service: Service, node: Node | undefined): boolean {
  if (!node || !takesNewTasks(node) || !meetsConstraints(service.spec?.task?.placement, node)) return false;
  if (!hasSchedule(service.spec)) return true;
  // A node that joins between two ticks waits for the next.
  const tick = service.jobStatus?.lastExecution;
  return tick !== undefined && toMillis(node.meta?.createdAt) <= toMillis(tick);
}

/** An update passes over a global service's task where the new one could not start, as on a paused node. */
export function isOutOfUpdates(service: Service, task: Task, node: Node | undefined): boolean {
  if (!service.spec?.global) return false;
  return isWanted(task) ? !node || Boolean(node.spec?.availability) : !wantsTaskOn(service, node);
}
