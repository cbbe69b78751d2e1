// The Engine's networks. Some stand for a cluster network on this node, and are shown as that network.

import { invalidArgument } from '../api/errors.js';
import { bestMatches } from '../model/lookup.js';
import { ENGINE_DRIVER, INGRESS_LABEL, NETWORK_ID_LABEL, OVERLAY, SUBNETS_LABEL } from '../model/networks.js';
import { childController } from '../runtime/signals.js';
import type { Context } from './cluster.js';
import type { NetworkJson } from './convert/engine-network.js';
import type { ApiRequest } from './http/request.js';

export interface KnownNetwork {
  readonly Id: string;
  readonly Name: string;
  readonly json: NetworkJson;
  /** Its ID in the Engine, if the Engine has it. */
  readonly localId?: string | undefined;
}

function parseSubnets(label: string): unknown {
  try {
    return JSON.parse(label);
  } catch {
    return [];
  }
}

export function asShown(network: NetworkJson): NetworkJson {
  const {
    [NETWORK_ID_LABEL]: clusterId,
    [SUBNETS_LABEL]: subnets,
    [INGRESS_LABEL]: ingress,
    ...Labels
  } = network.Labels ?? {};
  if (!clusterId) return network;
  const Driver = network.Driver === ENGINE_DRIVER ? OVERLAY : network.Driver;
  const IPAM = subnets ? { Driver: 'default', Options: null, Config: parseSubnets(subnets) } : network.IPAM;
  // One that Starling 0.1 made has no such label.
  const Ingress = ingress ? ingress === 'true' : network.Name === 'ingress' && Driver === OVERLAY;
  return { ...network, Id: clusterId, Scope: 'swarm', Driver, IPAM, Ingress, Labels };
}

export async function localNetworks(
  { upstream }: Context,
  request: ApiRequest,
  filters?: object,
): Promise<KnownNetwork[]> {
  const networks = await upstream.get<NetworkJson[] | null>(request, '/networks', { filters });
  return (networks ?? []).map((network) => {
    const json = asShown(network);
    return { Id: json.Id, Name: json.Name, json, localId: network.Id };
  });
}

/** By its ID, then by its name, then by the start of its ID. */
export function pickNetwork<T extends KnownNetwork>(networks: readonly T[], term: string): T | undefined {
  const named = networks.filter(({ Name }) => Name === term);
  const found = bestMatches({
    byId: networks.filter(({ Id, localId }) => Id === term || localId === term).slice(0, 1),
    byName: named,
    byIdPrefix: networks.filter(({ Id }) => Id.startsWith(term)),
  });
  if (found.length <= 1) return found[0];
  const basis = named.length > 0 ? 'name' : 'ID prefix';
  throw invalidArgument(`network ${term} is ambiguous (${found.length} matches found based on ${basis})`);
}

const REGISTRATION_TIMEOUT_MS = 3000;

/** Waits a little for the agent to give the Engine a new attachable network, so that `docker run` can use it at once. */
export async function whenRegistered(
  context: Context,
  request: ApiRequest,
  networkId: string,
  since: number,
): Promise<void> {
  const { upstream, runtime } = context;
  const over = childController(request.signal);
  const timer = runtime.clock.after(REGISTRATION_TIMEOUT_MS, () => over.abort());
  try {
    const query = { since: since / 1000, filters: { type: ['network'], event: ['create'] } };
    for await (const _ of upstream.engine.lines('GET', '/events', { query, signal: over.signal })) {
      if ((await localNetworks(context, request)).some(({ Id }) => Id === networkId)) return;
    }
  } catch {
    // The network exists in the cluster, whatever becomes of this node's copy.
  } finally {
    timer.cancel();
    over.abort();
  }
}
