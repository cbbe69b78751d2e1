import { type Context, type Control, controlOf } from '../cluster.js';
import { task, taskState } from '../convert/task.js';
import type { Routes } from '../http/handler.js';
import { listReply, objectReply } from '../http/replies.js';
import { find } from '../lookup.js';

const FILTERS = ['name', 'id', 'label', 'service', 'node', 'desired-state', 'runtime', '_up-to-date'];

async function idsOf(control: Control, kind: 'service' | 'node', terms: readonly string[]): Promise<string[]> {
  const ids: string[] = [];
  for (const term of terms) ids.push((await find(control, kind, term)).id);
  return ids;
}

export function taskRoutes(context: Context): Routes {
  return {
    'GET /tasks': async (request) => {
      const given = request.query.filters(FILTERS);
      const control = controlOf(context, request);
      const filters = {
        ...given.common(),
        names: [],
        desiredStates: given.choices('desired-state', taskState),
        serviceIds: await idsOf(control, 'service', given.get('service')),
        nodeIds: await idsOf(control, 'node', given.get('node')),
        upToDate: given.has('_up-to-date'),
        runtimes: given.has('runtime') ? given.get('runtime') : ['container', ''],
      };
      return listReply(task, (await control.listTasks({ filters })).tasks, request.version);
    },

    'GET /tasks/:id': async (request, id) =>
      objectReply(task, await find(controlOf(context, request), 'task', id), request.version),
  };
}
