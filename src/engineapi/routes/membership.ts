// Founding, joining, leaving and unlocking: the routes that change what this node is.

import { equal } from '../../api/equal.js';
import { ApiError, alreadyExists, Code, hasCode, unavailable } from '../../api/errors.js';
import { ClusterSpec } from '../../api/swarmkit.js';
import { member } from '../../http/json.js';
import { OK } from '../../http/reply.js';
import { retryOnConflict } from '../../rpc/conflicts.js';
import { Mutex } from '../../runtime/mutex.js';
import { within } from '../../runtime/waiting.js';
import { remoteAddress, resolveAddresses, resolveFounderAddresses, systemInterfaces } from '../addresses.js';
import type { InitRequest } from '../backend.js';
import { CALL_TIMEOUT_MS, type Context, controlOf, getCluster, WORKER, whyNoManager } from '../cluster.js';
import { toJson } from '../convert/shape.js';
import { clusterSpec, initRequest, joinRequest, mergeClusterSpec, unlockRequest } from '../convert/swarm.js';
import type { Routes } from '../http/handler.js';

// Clients and scripts match on these texts.
const ALREADY_MEMBER =
  'This node is already part of a swarm. Use "docker swarm leave" to leave this swarm and join another one.';
const JOIN_TIMED_OUT =
  'Timeout was reached before node joined. The attempt to join the swarm will continue in the background. Use the "docker info" command to see the current swarm status of your node.';

const SPEC_ATTEMPTS = 5;

async function applySpec(context: Context, given: unknown): Promise<void> {
  const control = controlOf(context);
  // A new leader writes to the cluster too, while it sets up.
  await retryOnConflict(SPEC_ATTEMPTS, async () => {
    const { id, meta, spec: current = ClusterSpec.create() } = await getCluster(control);
    const spec = mergeClusterSpec(current, given);
    const namesRoot = spec.caConfig?.signingCaCert.length || spec.caConfig?.signingCaKey.length;
    if (!namesRoot && equal(toJson(clusterSpec, spec), toJson(clusterSpec, current))) return;
    await control.updateCluster({ clusterId: id, clusterVersion: meta?.version, spec });
  });
}

export function membershipRoutes(context: Context): Routes {
  const { backend, runtime } = context;
  const changes = new Mutex();

  return {
    'POST /swarm/init': async (request) => {
      const given = await request.read(initRequest);
      const spec = member(await request.json(), 'Spec');
      return changes.run(async () => {
        const { state, isManager } = backend.state();
        if (state !== 'inactive' && !given.forceNewCluster) throw unavailable(ALREADY_MEMBER);
        if (state === 'locked') throw whyNoManager(backend.state());
        if (state !== 'inactive' && !isManager) throw unavailable(WORKER);
        const init: InitRequest = {
          ...given,
          caConfig: given.spec.caConfig,
          ...resolveFounderAddresses(given, systemInterfaces()),
        };
        await backend.init(init);
        await applySpec(context, spec).catch(async (error: unknown) => {
          if (state === 'inactive') await backend.leave({ force: true });
          throw error;
        });
        return { status: 200, json: backend.state().nodeId };
      });
    },

    'POST /swarm/join': async (request) => {
      const given = await request.read(joinRequest);
      const joining = changes.run(async () => {
        if (backend.state().state !== 'inactive') throw unavailable(ALREADY_MEMBER);
        const addresses = resolveAddresses(given, systemInterfaces());
        const remoteAddresses = given.remoteAddresses.map(remoteAddress);
        await backend.join({ ...addresses, remoteAddresses, token: given.token, availability: given.availability });
      });
      await within(runtime.clock, CALL_TIMEOUT_MS, joining, () => unavailable(JOIN_TIMED_OUT));
      return OK;
    },

    'POST /swarm/leave': ({ query }) =>
      changes.run(async () => {
        await backend.leave({ force: query.flag('force') }).catch((error: unknown) => {
          // Docker answers a refusal to leave with 503.
          throw hasCode(error, Code.FailedPrecondition) ? unavailable(error.message) : error;
        });
        return OK;
      }),

    'POST /swarm/unlock': async (request) => {
      const { key } = await request.read(unlockRequest);
      return changes.run(async () => {
        if (backend.channel()) throw alreadyExists('swarm is not locked');
        if (backend.state().state !== 'locked') throw whyNoManager(backend.state());
        await backend.unlock(key).catch((error: unknown) => {
          if (!hasCode(error, Code.Unauthenticated)) throw error;
          throw new ApiError(Code.Unauthenticated, 'swarm could not be unlocked: invalid key provided');
        });
        return OK;
      });
    },
  };
}
