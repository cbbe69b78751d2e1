// The container routes that cluster networks touch. To the Engine such a network has another ID and no subnet.
import { permissionDenied } from '../../api/errors.js';
import { isObject, type JsonObject, keyOf, member } from '../../http/json.js';
import type { Reply } from '../../http/reply.js';
import { ENGINE_DRIVER, IP_OPTION, IP6_OPTION, OVERLAY } from '../../model/networks.js';
import type { Context } from '../cluster.js';
import type { Routes } from '../http/handler.js';
import type { ApiRequest } from '../http/request.js';
import { localNetworks, pickNetwork } from '../local-networks.js';
import { type MergedNetwork, mergedNetworks } from '../merged-networks.js';
import { keepOlderDefaults } from '../newer-engine.js';
import { refuseNewerContainerFields } from '../older-engine.js';
import { bodyOf } from '../upstream.js';

const NOT_A_NETWORK = /^(default|bridge|host|none|container:.*|)$/s;

function set(object: JsonObject, name: string, value: unknown): void {
  object[keyOf(object, name) ?? name] = value;
}

/** `--ip` reaches our network driver as an option, since the Engine refuses an address on a network with no subnet. */
function moveAddressesToOptions(network: MergedNetwork, endpoint: unknown): void {
  if (!isObject(endpoint) || ![OVERLAY, ENGINE_DRIVER].includes(network.json.Driver)) return;
  const [ipv4, ipv6] = ['IPv4Address', 'IPv6Address'].map((name) => member(endpoint, 'IPAMConfig', name));
  if (!ipv4 && !ipv6) return;
  const options = member(endpoint, 'DriverOpts');
  set(endpoint, 'DriverOpts', {
    ...(isObject(options) && options),
    [IP_OPTION]: ipv4 || undefined,
    [IP6_OPTION]: ipv6 || undefined,
  });
  set(endpoint, 'IPAMConfig', { LinkLocalIPs: member(endpoint, 'IPAMConfig', 'LinkLocalIPs') });
}

export function containerRoutes(context: Context): Routes {
  const { backend, upstream } = context;
  const inCluster = (): boolean => backend.state().state !== 'inactive';

  async function clusterNetwork(request: ApiRequest, term: unknown): Promise<MergedNetwork | undefined> {
    if (typeof term !== 'string' || NOT_A_NETWORK.test(term) || !inCluster()) return undefined;
    const local = pickNetwork(await localNetworks(context, request), term);
    if (local && local.Id === local.localId) return undefined;
    return pickNetwork((await mergedNetworks(context, request)).networks, term);
  }

  /** Undefined if the term names no cluster network. */
  async function attachable(request: ApiRequest, term: unknown): Promise<MergedNetwork | undefined> {
    const network = await clusterNetwork(request, term);
    if (network?.stored && !network.stored.spec?.attachable) {
      throw permissionDenied(`Could not attach to network ${term}: network ${network.Name} not manually attachable`);
    }
    return network;
  }

  async function create(request: ApiRequest): Promise<Reply> {
    const json = await request.json();
    const engineVersion = await upstream.versionFor(request);
    refuseNewerContainerFields(json, request.version, engineVersion);
    const host = member(json, 'HostConfig');
    const primary = await attachable(request, member(host, 'NetworkMode'));
    if (primary && isObject(host)) set(host, 'NetworkMode', primary.Name);
    let changed = keepOlderDefaults(host, request.version, engineVersion) || primary !== undefined;
    const endpoints = member(json, 'NetworkingConfig', 'EndpointsConfig');
    for (const [term, endpoint] of Object.entries(isObject(endpoints) ? endpoints : {})) {
      // Newer clients name the MAC address per network, where an older Engine does not look.
      const mac = engineVersion < 44 && member(endpoint, 'MacAddress');
      if (mac && isObject(json)) set(json, 'MacAddress', mac);
      const network = await attachable(request, term);
      changed ||= Boolean(mac || network);
      if (!network || !isObject(endpoints)) continue;
      moveAddressesToOptions(network, endpoint);
      delete endpoints[term];
      endpoints[network.Name] = endpoint;
    }
    return upstream.forward(request, changed ? { json } : {});
  }

  /** Tools join a container's `NetworkID` to the list of networks, so both must show the cluster's ID. */
  async function withClusterIds(request: ApiRequest): Promise<Reply> {
    const reply = await upstream.forward(request);
    if (reply.status !== 200 || !inCluster()) return reply;
    const text = (await bodyOf(reply)).toString();
    const ids = new Map((await localNetworks(context, request)).map(({ localId, Id }) => [localId, Id]));
    const body = text.replace(/(?<="NetworkID":")[0-9a-f]{64}(?=")/g, (id) => ids.get(id) ?? id);
    return { ...reply, headers: { ...reply.headers, 'content-length': undefined }, body };
  }

  return {
    'POST /containers/create': create,
    'GET /containers/json': withClusterIds,
    'GET /containers/:id/json': withClusterIds,

    'POST /networks/*id/connect': async (request, id) => {
      const network = await attachable(request, id);
      if (!network) return upstream.forward(request);
      const json = await request.json();
      moveAddressesToOptions(network, member(json, 'EndpointConfig'));
      return upstream.forward(request, { path: `/networks/${network.Name}/connect`, json });
    },

    'POST /networks/*id/disconnect': async (request, id) =>
      upstream.forward(request, { path: `/networks/${(await clusterNetwork(request, id))?.Name ?? id}/disconnect` }),
  };
}
