// When a task must leave its node.

import { type Node, NodeSpec_Availability, type Task, TaskState } from '../../api/swarmkit.js';
import { kindOfNode } from '../../model/capabilities.js';
import { meetsConstraints } from '../../model/constraints.js';
import { isShuttingDown } from '../../model/nodes.js';
import { isFinished } from '../../model/rollout.js';
import { recordOf } from '../../model/task-record.js';
import { isGlobal, isLost, isUnattended, stateOf } from '../../model/tasks.js';
import { isPinned } from '../../model/volume-homes.js';
import { capacityFilters, suitabilityFilters } from '../scheduler/filters.js';
import { pinnedKindOf } from '../scheduler/network-sides.js';
import { NodeUsage } from '../scheduler/node-usage.js';
import { monopolisesVolume } from '../scheduler/volumes.js';
import type { Context } from './plan.js';

/** `lost`: the task cannot be reached. `displaced`: it can, and must go. */
export function evictionOf(context: Context, task: Task): 'lost' | 'displaced' | undefined {
  if (!task.nodeId) return undefined;
  const { view } = context;
  const node = view.get('node', task.nodeId);
  if (node && isUnattended(node) && staysUnattended(context, task, node)) return undefined;
  if (!node || isLost(node) || stateOf(task) === TaskState.ORPHANED) return 'lost';
  // A task with a sticky volume runs on through a drain until the volume's move evicts it.
  if (
    (node.spec?.availability === NodeSpec_Availability.DRAIN && !isPinned(view, context.service, task)) ||
    recordOf(task).evicted ||
    isShuttingDown(node) ||
    breaksConstraints(context, task, node)
  ) {
    return 'displaced';
  }
  if (stateOf(task) < TaskState.ASSIGNED) return undefined;
  const networkHasMoved = task.networks.some(({ network }) => {
    const kind = pinnedKindOf(view.get('network', network?.id ?? ''));
    return kind !== undefined && kind !== kindOfNode(node);
  });
  return networkHasMoved ? 'displaced' : undefined;
}

/** To replace a task that has nowhere else to go would only stop it when its agent returns. */
function staysUnattended(context: Context, task: Task, node: Node): boolean {
  const { view, service } = context;
  if (stateOf(task) !== TaskState.RUNNING || node.spec?.availability === NodeSpec_Availability.DRAIN) return false;
  if (recordOf(task).evicted || breaksConstraints(context, task, node)) return false;
  if (isGlobal(service.spec) || monopolisesVolume(view, task) || isPinned(view, service, task)) return true;
  const [suitability, capacity] = [suitabilityFilters(task), capacityFilters(task)];
  return !view.all('node').some((other) => {
    const usage = new NodeUsage(other);
    if (suitability.some((filter) => filter.refuse(usage) !== undefined)) return false;
    if (capacity.length > 0) for (const each of view.find('task', 'node', other.id)) usage.add(each, 1);
    return capacity.every((filter) => filter.refuse(usage) === undefined);
  });
}

/** Where it is the constraints that changed and not the node, the update moves the task, at the update's pace. */
function breaksConstraints({ service }: Context, task: Task, node: Node): boolean {
  if (meetsConstraints(service.spec?.task?.placement, node)) return false;
  return isGlobal(service.spec) || isFinished(service) || !meetsConstraints(task.spec?.placement, node);
}
