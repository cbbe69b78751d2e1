// The Engine's networks. Some stand for a cluster network on this node, and are shown as that network.
import { invalidArgument } from '../api/errors.js';
import { ENGINE_DRIVER, NETWORK_ID_LABEL, OVERLAY } from '../api/networks.js';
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

export function asShown(network: NetworkJson): NetworkJson {
  const { [NETWORK_ID_LABEL]: clusterId, ...Labels } = network.Labels ?? {};
  if (!clusterId) return network;
  const Driver = network.Driver === ENGINE_DRIVER ? OVERLAY : network.Driver;
  return { ...network, Id: clusterId, Scope: 'swarm', Driver, Labels };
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
  const exact = networks.find(({ Id, localId }) => Id === term || localId === term);
  if (exact) return exact;
  const named = networks.filter(({ Name }) => Name === term);
  const found = named.length > 0 ? named : networks.filter(({ Id }) => Id.startsWith(term));
  if (found.length <= 1) return found[0];
  const basis = named.length > 0 ? 'name' : 'ID prefix';
  throw invalidArgument(`network ${term} is ambiguous (${found.length} matches found based on ${basis})`);
}
