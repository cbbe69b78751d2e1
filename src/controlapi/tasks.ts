import { taskName } from '../api/objects.js';
import type { ListTasksRequest_Filters, Task } from '../api/swarmkit.js';
import { isUpToDate } from '../model/tasks.js';
import type { View } from '../model/view.js';
import { forEachSliced } from '../runtime/waiting.js';
import type { Term } from '../store/term.js';
import { allOf, commonTests, inOrder, oneOf, runtimeOf, type Test } from './filters.js';
import type { ControlHandlers } from './handlers.js';
import { existing } from './lookup.js';
import { read, readOne } from './reads.js';

export function taskHandlers(term: Term): ControlHandlers {
  return {
    getTask: async ({ taskId }) => ({ task: await readOne(term, 'task', taskId) }),

    async listTasks({ filters }) {
      const view = await read(term);
      if (!filters) return { tasks: inOrder(view.all('task')) };
      const passes = allOf(testsOf(view, filters));
      const tasks: Task[] = [];
      await forEachSliced(term.runtime.clock, candidates(view, filters), (task) => {
        if (passes(task)) tasks.push(task);
      });
      return { tasks: inOrder(tasks) };
    },

    async removeTask({ taskId }) {
      await term.head.transact((tx) => tx.remove('task', existing(tx, 'task', taskId).id));
      return {};
    },
  };
}

function candidates(view: View, { serviceIds, nodeIds }: ListTasksRequest_Filters): Task[] {
  if (serviceIds.length > 0) return [...new Set(serviceIds)].flatMap((id) => view.find('task', 'service', id));
  if (nodeIds.length > 0) return [...new Set(nodeIds)].flatMap((id) => view.find('task', 'node', id));
  return view.all('task');
}

function testsOf(view: View, filters: ListTasksRequest_Filters): Test<Task>[] {
  return [
    ...commonTests(filters, taskName, (task) => task.serviceAnnotations?.labels),
    oneOf(filters.nodeIds, (task) => task.nodeId),
    oneOf(filters.desiredStates, (task) => task.desiredState),
    oneOf(filters.runtimes, (task) => runtimeOf(task.spec)),
    filters.upToDate ? (task) => isCurrent(view, task) : undefined,
  ];
}

function isCurrent(view: View, task: Task): boolean {
  const service = view.get('service', task.serviceId);
  return service !== undefined && isUpToDate(service, task, view.get('node', task.nodeId));
}
