// The cluster's networks and the Engine's, as one list.

import { notFound } from '../api/errors.js';
import { nameOf } from '../api/objects.js';
import type { Network } from '../api/swarmkit.js';
import { EngineUnreachable } from '../engine/client.js';
import { isPredefined } from '../model/networks.js';
import { type Context, controlIfManager } from './cluster.js';
import { networkToJson } from './convert/engine-network.js';
import type { ApiRequest } from './http/request.js';
import { type KnownNetwork, localNetworks, pickNetwork } from './local-networks.js';
import { whenDown } from './upstream.js';

export interface MergedNetwork extends KnownNetwork {
  /** Only a manager has the cluster's record. */
  readonly stored?: Network;
}

export interface MergedNetworks {
  readonly networks: MergedNetwork[];
  /** Why one of the two lists is missing. It explains a network that was not found. */
  readonly failure?: unknown;
}

const CLUSTER_TIMEOUT_MS = 5000;

/** Swarm lists ingress on every node, but our Engine has it only once a task here has used it. */
function withIngress({ backend }: Context, { version }: ApiRequest, local: KnownNetwork[]): KnownNetwork[] {
  const ingress = backend.ingress();
  if (!ingress || local.some(({ Id }) => Id === ingress.id)) return local;
  return [...local, { Id: ingress.id, Name: nameOf(ingress), json: networkToJson(ingress, version) }];
}

/** Either side may fail alone: `docker run` works without a quorum, and `stack deploy` without the Engine. */
export async function mergedNetworks(context: Context, request: ApiRequest): Promise<MergedNetworks> {
  const control = controlIfManager(context, request);
  let failure: unknown;
  const [answer, cluster] = await Promise.all([
    localNetworks(context, request).catch(whenDown),
    control?.listNetworks({}, { timeoutMs: CLUSTER_TIMEOUT_MS }).catch((error: unknown) => {
      failure = error;
      return undefined;
    }),
  ]);
  const down = answer instanceof EngineUnreachable;
  if (down && !cluster) throw failure ?? answer;
  const local = down ? [] : answer;
  if (!cluster) return { networks: withIngress(context, request, local), failure };
  const localIds = new Map(local.map(({ Id, localId }) => [Id, localId]));
  const stored = cluster.networks
    .filter((network) => !isPredefined(network))
    .map((network) => ({
      Id: network.id,
      Name: nameOf(network),
      json: networkToJson(network, request.version),
      localId: localIds.get(network.id),
      stored: network,
    }));
  // The Engine's copy of a removed network may outlive it for a moment.
  return { networks: [...stored, ...local.filter(({ Id, localId }) => Id === localId)] };
}

export function findNetwork({ networks, failure }: MergedNetworks, term: string): MergedNetwork {
  const found = pickNetwork(networks, term);
  if (found) return found;
  throw failure ?? notFound(`network ${term} not found`);
}
