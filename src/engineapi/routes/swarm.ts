// The cluster's own settings and keys.
import { CADefinition } from '../../api/swarmkit.js';
import { formatUnlockKey } from '../../ca/tokens.js';
import { OK } from '../../http/reply.js';
import { type Context, callsOf, controlOf, getCluster } from '../cluster.js';
import { clusterSpec, clusterToJson } from '../convert/swarm.js';
import type { Routes } from '../http/handler.js';

export function swarmRoutes(context: Context): Routes {
  return {
    'GET /swarm': async (request) => ({
      status: 200,
      json: clusterToJson(await getCluster(controlOf(context, request)), request.version),
    }),

    'POST /swarm/update': async (request) => {
      const { query } = request;
      const spec = await request.read(clusterSpec);
      const clusterVersion = query.version('swarm');
      const rotation = {
        workerJoinToken: query.strictFlag('rotateWorkerToken'),
        managerJoinToken: query.strictFlag('rotateManagerToken'),
        managerUnlockKey: query.strictFlag('rotateManagerUnlockKey'),
      };
      const control = controlOf(context, request);
      await control.updateCluster({ clusterId: (await getCluster(control)).id, clusterVersion, spec, rotation });
      return OK;
    },

    'GET /swarm/unlockkey': async (request) => {
      const { unlockKey } = await callsOf(context.backend, CADefinition, request).getUnlockKey({});
      return { status: 200, json: { UnlockKey: unlockKey.length > 0 ? formatUnlockKey(unlockKey) : '' } };
    },
  };
}
