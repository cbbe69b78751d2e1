import { OK } from '../../http/reply.js';
import { type Context, controlOf } from '../cluster.js';
import { membership, node, nodeSpec, role } from '../convert/node.js';
import type { Routes } from '../http/handler.js';
import { listReply, objectReply } from '../http/replies.js';
import { find } from '../lookup.js';

export function nodeRoutes(context: Context): Routes {
  return {
    'GET /nodes': async (request) => {
      const given = request.query.filters(['name', 'id', 'label', 'node.label', 'role', 'membership']);
      const filters = {
        ...given.common(),
        names: [],
        nodeLabels: given.labels('node.label'),
        roles: given.choices('role', role),
        memberships: given.choices('membership', membership),
      };
      return listReply(node, (await controlOf(context, request).listNodes({ filters })).nodes, request.version);
    },

    'GET /nodes/:id': async (request, id) =>
      objectReply(node, await find(controlOf(context, request), 'node', id), request.version),

    'POST /nodes/:id/update': async (request, id) => {
      const spec = await request.read(nodeSpec);
      const nodeVersion = request.query.version('node');
      const control = controlOf(context, request);
      const current = await find(control, 'node', id);
      // Docker's JSON has no membership, and its zero would mean "pending".
      const kept = { ...spec, membership: current.spec?.membership ?? spec.membership };
      await control.updateNode({ nodeId: current.id, nodeVersion, spec: kept });
      return OK;
    },

    'DELETE /nodes/:id': async (request, id) => {
      const control = controlOf(context, request);
      await control.removeNode({ nodeId: (await find(control, 'node', id)).id, force: request.query.flag('force') });
      return OK;
    },
  };
}
