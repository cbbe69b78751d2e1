// Deletes the tasks that nothing needs any more.
import { type Task, TaskState } from '../../api/swarmkit.js';
import { countedAttempts } from '../../model/restarts.js';
import { hasEnded, isJob, isOfCurrentRun, isWanted, occupiesNode, stateOf } from '../../model/tasks.js';
import type { View } from '../../model/view.js';
import { type Context, desire, type Edit, remove, type Slot } from './plan.js';

/** No agent runs it, or ever will. */
function isOver(view: View, task: Task): boolean {
  return hasEnded(task) || stateOf(task) < TaskState.ASSIGNED || !view.get('node', task.nodeId);
}

/** Of a task that is over. One that has not ended was left on a node that is gone, and says nothing true. */
function isOfNoInterest(task: Task): boolean {
  return task.desiredState === TaskState.REMOVE || stateOf(task) === TaskState.ORPHANED || occupiesNode(task);
}

/** Trims a slot to the history limit. The newest of `own` stays, since it says whether the slot may run again. */
export function reapSlot({ view, service, historyLimit }: Context, slot: Slot, own: readonly Task[]): Edit[] {
  const isPast = (task: Task): boolean => !isWanted(task) || (isJob(service.spec) && !isOfCurrentRun(service, task));
  const over = slot.tasks.filter((task) => isPast(task) && isOver(view, task));
  if (over.length === 0) return [];
  if (typeof slot.key === 'string' && !view.get('node', slot.key)) return over.map(remove);

  const newest = own.at(-1);
  const spared = new Set(newest && [newest, ...countedAttempts(own, newest)]);
  const free = over.filter((task) => !spared.has(task));
  const useless = free.filter(isOfNoInterest);
  const excess = historyLimit < 0 ? 0 : slot.tasks.length - useless.length - historyLimit;
  const history = free.filter((task) => !isOfNoInterest(task));
  return [...useless, ...history.slice(0, Math.max(0, excess))].map(remove);
}

/** For a task whose service is gone, or which has none: the attachment of a plain container to a network. */
export function reapStray(view: View, task: Task): Edit | undefined {
  if (task.serviceId) return isOver(view, task) ? remove(task) : desire(task, TaskState.REMOVE);
  const abandoned = isOfNoInterest(task) || !view.get('node', task.nodeId);
  return abandoned && isOver(view, task) ? remove(task) : undefined;
}
