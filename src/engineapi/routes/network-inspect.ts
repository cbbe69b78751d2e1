import { taskName } from '../../api/objects.js';
import * as api from '../../api/swarmkit.js';
import { ignoreStatus } from '../../engine/client.js';
import type { JsonObject } from '../../http/json.js';
import type { Reply } from '../../http/reply.js';
import { addressUseOf, WITH_ADDRESS_USE } from '../../model/address-use.js';
import { withoutPrefix } from '../../model/ip.js';
import { dataPathOf } from '../../model/networks.js';
import { type Context, type Control, controlOf } from '../cluster.js';
import { type NetworkJson, networkToJson } from '../convert/engine-network.js';
import { uint64 } from '../convert/values.js';
import { NEWEST_API } from '../convert/version.js';
import type { ApiRequest } from '../http/request.js';
import { asShown } from '../local-networks.js';
import { findNetwork, mergedNetworks } from '../merged-networks.js';

/** What `--verbose` adds: each service on the network with its running tasks, and the nodes that those are on. */
async function servicesAndPeers(control: Control, networkId: string): Promise<JsonObject> {
  const addressOf = (task: api.Task): string | undefined =>
    task.networks.find(({ network }) => network?.id === networkId)?.addresses[0];
  const running = api.ListTasksRequest.create({ filters: { desiredStates: [api.TaskState.RUNNING] } });
  const [{ tasks }, { nodes }] = await Promise.all([control.listTasks(running), control.listNodes({})]);
  const hosts = new Map(
    nodes.map((node) => [
      node.id,
      { Name: node.description?.hostname ?? node.id, IP: dataPathOf(node)?.address || node.status?.addr },
    ]),
  );
  const present = tasks.filter((task) => task.status?.state === api.TaskState.RUNNING && addressOf(task));
  const services = new Map<string, JsonObject & { Tasks: JsonObject[] }>();
  for (const task of present.filter(({ serviceId }) => serviceId)) {
    const name = task.serviceAnnotations?.name ?? '';
    const entry = services.get(name) ?? {
      VIP: withoutPrefix(task.endpoint?.virtualIps.find((vip) => vip.networkId === networkId)?.addr ?? ''),
      Ports: (task.endpoint?.ports ?? []).map((port) => `Target: ${port.targetPort}, Publish: ${port.publishedPort}`),
      LocalLBIndex: 0,
      Tasks: [],
    };
    services.set(name, entry);
    const EndpointIP = withoutPrefix(addressOf(task) ?? '');
    entry.Tasks.push({
      Name: taskName(task),
      EndpointID: task.id,
      EndpointIP,
      Info: { 'Host IP': hosts.get(task.nodeId)?.IP },
    });
  }
  const Peers = [...new Set(present.map(({ nodeId }) => nodeId))].flatMap((id) => hosts.get(id) ?? []);
  return { Peers, Services: Object.fromEntries(services) };
}

async function addressUse(control: Control, networkId: string): Promise<JsonObject | undefined> {
  const { network } = await control.getNetwork({ networkId, name: '', appdata: WITH_ADDRESS_USE });
  const subnets = (network && addressUseOf(network)) ?? [];
  const entries = subnets.map(({ subnet, used, free }) => [
    subnet,
    { IPsInUse: uint64.write(used, NEWEST_API), DynamicIPsAvailable: uint64.write(free, NEWEST_API) },
  ]);
  return entries.length > 0 ? { IPAM: { Subnets: Object.fromEntries(entries) } } : undefined;
}

export async function inspectNetwork(context: Context, request: ApiRequest, term: string): Promise<Reply> {
  const { query, version } = request;
  const [verbose, scope] = [query.strictFlag('verbose'), query.text('scope')];
  // No list shows the cluster's own `host` and `bridge`, but `docker service create --network host` asks for them.
  if (scope === 'swarm' && (term === 'host' || term === 'bridge')) {
    const { network } = await controlOf(context, request).getNetwork({ networkId: '', name: term });
    if (network) return { status: 200, json: networkToJson(network, version) };
  }
  const merged = await mergedNetworks(context, request);
  const networks = merged.networks.filter(({ json }) => !scope || json.Scope === scope);
  const { Id, json, localId, stored } = findNetwork({ ...merged, networks }, term);
  if (Id === localId) return context.upstream.forward(request, { path: `/networks/${localId}` });
  const local = localId
    ? await context.upstream.get<NetworkJson>(request, `/networks/${localId}`).catch(ignoreStatus(404))
    : undefined;
  if (!stored) return { status: 200, json: local ? asShown(local) : json };
  const control = controlOf(context, request);
  const Containers = local?.Containers ?? (version >= 52 ? {} : null);
  const Status = version >= 52 || verbose ? await addressUse(control, Id) : undefined;
  return { status: 200, json: { ...json, Containers, ...(verbose && (await servicesAndPeers(control, Id))), Status } };
}
