// When a task must leave its node.

import { type Node, NodeSpec_Availability, type Task, TaskState } from '../../api/swarmkit.js';
import { kindOfNode } from '../../model/capabilities.js';
import { meetsConstraints } from '../../model/constraints.js';
import { isFinished } from '../../model/rollout.js';
import { isGlobal, isLost, stateOf } from '../../model/tasks.js';
import { pinnedKindOf } from '../scheduler/network-sides.js';
import type { Context } from './plan.js';

/** `lost`: the task cannot be reached. `displaced`: it can, and must go. */
export function evictionOf(context: Context, task: Task): 'lost' | 'displaced' | undefined {
  if (!task.nodeId) return undefined;
  const { view } = context;
  const node = view.get('node', task.nodeId);
  if (!node || isLost(node) || stateOf(task) === TaskState.ORPHANED) return 'lost';
  if (node.spec?.availability === NodeSpec_Availability.DRAIN || breaksConstraints(context, task, node)) {
    return 'displaced';
  }
  if (stateOf(task) < TaskState.ASSIGNED) return undefined;
  const networkHasMoved = task.networks.some(({ network }) => {
    const kind = pinnedKindOf(view.get('network', network?.id ?? ''));
    return kind !== undefined && kind !== kindOfNode(node);
  });
  return networkHasMoved ? 'displaced' : undefined;
}

/** Where it is the constraints that changed and not the node, the update moves the task, at the update's pace. */
function breaksConstraints({ service }: Context, task: Task, node: Node): boolean {
  if (meetsConstraints(service.spec?.task?.placement, node)) return false;
  return isGlobal(service.spec) || isFinished(service) || !meetsConstraints(task.spec?.placement, node);
}
