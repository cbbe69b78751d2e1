// Our network driver: what the Engine calls to give a container its place on an overlay.

import { join } from 'node:path';
import { messageOf } from '../../../api/errors.js';
import { nameOf, own } from '../../../api/objects.js';
import type { Network } from '../../../api/swarmkit.js';
import { contains, familyOf, formatSubnet, type Ip, parseIp } from '../../../model/ip.js';
import { IP_OPTION, IP6_OPTION } from '../../../model/networks.js';
import { subnetsOf } from '../../../model/subnets.js';
import { sleep } from '../../../runtime/waiting.js';
import { LOOK_UP_TIMEOUT_MS } from '../engine-facts.js';
import { ENGINE_TIMEOUT_MS } from '../engine-networks.js';
import { isOnHost, mtuOf, namespaceIdentity, plugIn } from '../kernel/devices.js';
import { ipv4Of, macOf } from '../kernel/names.js';
import type { MeshTasks } from '../mesh-tasks.js';
import type { Parts } from '../parts.js';
import type { Attachments } from './attachments.js';
import { removeAddress, unmapAddress } from './hosts-file.js';
import { isRedirected, type LocalEndpoint } from './local-endpoints.js';
import type { Methods } from './server.js';
import { setUnlistedAddress } from './unlisted-address.js';

/** Driver options of a task's endpoints. */
export const TASK_OPTION = 'starling.task';
export const ORDER_OPTION = 'starling.order';
export const RESOLVER_OPTION = 'starling.resolver';
export const UNLISTED_OPTION = 'starling.unlisted';

const CONNECTED_ROUTE = 1;
const RECORD_WAIT_MS = 20_000;
const SANDBOX_WAIT_MS = 120_000;
const SANDBOX_LOOK_MS = 5;

interface EndpointRequest {
  readonly NetworkID: string;
  readonly EndpointID: string;
  readonly SandboxKey?: string;
  readonly Interface?: { readonly MacAddress?: string } | null;
  readonly Options?: Readonly<Record<string, unknown>> | null;
}

const inner = (endpointId: string): string => `ste${endpointId.slice(0, 12)}`;
const outer = (endpointId: string): string => `stc${endpointId.slice(0, 12)}`;

export class Driver {
  /** By task. For any other container the Engine is asked, which reads all of the network's endpoints to answer. */
  readonly containerIds = new Map<string, string>();
  /** Endpoints that the Engine may not list yet, with the time until which that is no fault. */
  readonly #young = new Map<string, number>();
  /** Endpoints that have joined, and that the Engine has not asked about since. */
  readonly #joined = new Set<string>();

  constructor(
    private readonly parts: Parts,
    private readonly attachments: Attachments,
    private readonly mesh: MeshTasks,
  ) {}

  methods(): Methods {
    const nothing = (): object => ({});
    return {
      'Plugin.Activate': () => ({ Implements: ['NetworkDriver'] }),
      'NetworkDriver.GetCapabilities': () => ({ Scope: 'local', ConnectivityScope: 'local' }),
      'NetworkDriver.CreateNetwork': nothing,
      'NetworkDriver.DeleteNetwork': nothing,
      'NetworkDriver.DiscoverNew': nothing,
      'NetworkDriver.DiscoverDelete': nothing,
      'NetworkDriver.ProgramExternalConnectivity': nothing,
      'NetworkDriver.RevokeExternalConnectivity': nothing,
      'NetworkDriver.EndpointOperInfo': ({ EndpointID }: EndpointRequest) =>
        this.#finishJoin(EndpointID).then(() => ({ Value: {} })),
      'NetworkDriver.CreateEndpoint': (request: EndpointRequest) => this.#create(request),
      'NetworkDriver.Join': (request: EndpointRequest) => this.#join(request),
      'NetworkDriver.Leave': ({ EndpointID }: EndpointRequest) => this.#leave(EndpointID).then(nothing),
      'NetworkDriver.DeleteEndpoint': ({ EndpointID }: EndpointRequest) => this.#deleteSoon(EndpointID).then(nothing),
    };
  }

  /** An Engine that cleans up after a crash, or while we are down, does not tell us. */
  async dropForgotten(): Promise<void> {
    const { endpoints, engineNetworks, runtime } = this.parts;
    const settled = endpoints.all().filter(({ id }) => (this.#young.get(id) ?? 0) < runtime.clock.monotonic());
    for (const engineNetworkId of new Set(settled.map((endpoint) => endpoint.engineNetworkId))) {
      const listed = await engineNetworks.endpointsOn(engineNetworkId);
      for (const endpoint of settled) {
        if (endpoint.engineNetworkId === engineNetworkId && !listed.has(endpoint.id)) await this.delete(endpoint.id);
      }
    }
  }

  async delete(id: string): Promise<void> {
    const { directory, endpoints, kernel, names, engineNetworks } = this.parts;
    const endpoint = endpoints.get(id);
    this.#young.delete(id);
    this.#joined.delete(id);
    this.mesh.forget(id);
    if (!endpoint) return;
    // The pair is already gone if the container's namespace is.
    await kernel.removeDevice(endpoint.networkId, inner(id)).catch(() => {});
    await endpoints.delete(id);
    void names.sync();
    // The last endpoint may have held a network that this node has left.
    if (!directory.overlays.has(endpoint.networkId)) void engineNetworks.sweep();
    if (endpoint.attached) await this.attachments.detach(endpoint.taskId);
  }

  /** The kernel takes its time over removing a device, and a task's successor need not wait for that. */
  async #deleteSoon(id: string): Promise<void> {
    const deleted = this.delete(id);
    if (this.parts.endpoints.get(id)?.attached) return deleted;
    // What fails is logged, and `dropForgotten` finds what a crash leaves.
    deleted.catch(() => {});
  }

  async #create({ NetworkID, EndpointID: id, Interface, Options }: EndpointRequest): Promise<object> {
    const { endpoints, engineNetworks, feed, runtime } = this.parts;
    if (!/^[0-9a-f]{12,64}$/.test(id)) throw new Error('the endpoint has a malformed ID');
    const option = (name: string): string | undefined => [own(Options ?? {}, name)].find((v) => typeof v === 'string');
    const networkId = await engineNetworks.clusterIdOf(NetworkID);
    const place = async (taskId: string, attached: boolean): Promise<object> => {
      const { network, addresses } = await feed.placeOf(taskId, networkId, RECORD_WAIT_MS);
      const mac = macOf(ipv4Of(addresses) ?? '');
      if (Interface?.MacAddress && Interface.MacAddress.toLowerCase() !== mac) {
        throw new Error(`a MAC address cannot be chosen on network ${nameOf(network)}: it follows from the IP address`);
      }
      const order = Number(option(ORDER_OPTION) ?? runtime.clock.now());
      const resolver = (['host', 'refuse', 'none'] as const).find((name) => name === option(RESOLVER_OPTION));
      const endpoint = { id, engineNetworkId: NetworkID, networkId, taskId, attached, addresses, order };
      this.#young.set(id, runtime.clock.monotonic() + ENGINE_TIMEOUT_MS);
      const [ipv4 = '', AddressIPv6] = [4, 6].map((family) => withPrefix(network, addresses, family));
      const unlisted = option(UNLISTED_OPTION) && ipv4;
      await endpoints.put({
        ...endpoint,
        ...(resolver && { resolver }),
        ...(option(RESOLVER_OPTION) === 'redirect' && { redirected: true }),
        ...(unlisted && { unlisted }),
      });
      const MacAddress = Interface?.MacAddress ? '' : mac;
      return { Interface: { Address: unlisted ? '' : ipv4, AddressIPv6, MacAddress } };
    };
    const taskId = option(TASK_OPTION);
    if (taskId) return place(taskId, false);
    const asked = [option(IP_OPTION), option(IP6_OPTION)].flatMap((address) => address || []);
    return this.attachments.attach(networkId, asked, (attachmentId) => place(attachmentId, true));
  }

  /** It names no gateway, so the Engine adds docker_gwbridge for outbound traffic and host-mode ports. */
  async #join({ EndpointID: id, SandboxKey: sandbox = '' }: EndpointRequest): Promise<object> {
    const { endpoints, directory, kernel, names } = this.parts;
    const endpoint = endpoints.get(id);
    const network = directory.overlays.get(endpoint?.networkId ?? '')?.network;
    if (!endpoint || !network) throw new Error('this node is no longer on the network');
    await kernel.ready(network.id);
    const mtu = mtuOf(network, kernel.path());
    await kernel
      .commandsIn(network.id)
      .batch('ip', [
        `link add ${inner(id)} mtu ${mtu} type veth peer name ${outer(id)} mtu ${mtu} netns ${process.pid}`,
        ...plugIn(inner(id), network),
      ]);
    await endpoints.put({ ...endpoint, sandbox });
    this.#young.delete(id);
    await names.sync();
    this.#joined.add(id);
    // Where the namespace is there already, #finishJoin sets the address.
    if (isRedirected(endpoint) || (endpoint.unlisted && !(await namespaceIdentity(sandbox))))
      void this.#setUpOnceThere(endpoint, sandbox);
    const elsewhere = subnetsOf(network).filter(
      ({ cidr }) => !endpoint.addresses.some((ip) => contains(cidr, ipOf(ip))),
    );
    return {
      InterfaceName: { SrcName: outer(id), DstPrefix: 'eth' },
      StaticRoutes: elsewhere.map(({ cidr }) => ({ Destination: formatSubnet(cidr), RouteType: CONNECTED_ROUTE })),
    };
  }

  /** Before Docker 28 a container's namespace is mounted only after Join, and a mount raises no event. */
  async #setUpOnceThere({ id, unlisted }: LocalEndpoint, sandbox: string): Promise<void> {
    const { endpoints, names, runtime, signal } = this.parts;
    const deadline = runtime.clock.monotonic() + SANDBOX_WAIT_MS;
    while (endpoints.get(id)?.sandbox === sandbox && runtime.clock.monotonic() < deadline && !signal.aborted) {
      if (await namespaceIdentity(sandbox)) {
        if (!unlisted) return void names.sync();
        // A fault that lasts is reported when the task joins the mesh.
        if (!isOnHost(outer(id)) && (await setUnlistedAddress(sandbox, unlisted).catch(() => true))) return;
      }
      await sleep(runtime.clock, SANDBOX_LOOK_MS, signal);
    }
  }

  /** The Engine asks about an endpoint right after it has joined. From Docker 28 the container is then all but started. */
  async #finishJoin(id: string): Promise<void> {
    const { endpoints, engineFacts, engineNetworks, runtime } = this.parts;
    const endpoint = endpoints.get(id);
    if (!this.#joined.delete(id) || !endpoint?.sandbox) return;
    const { sandbox, unlisted, engineNetworkId, addresses, taskId } = endpoint;
    try {
      if (await namespaceIdentity(sandbox)) await this.mesh.begin(endpoint, inner(id));
      if (unlisted) return;
      const { mapsAddresses, rootFolder } = await engineFacts.get(LOOK_UP_TIMEOUT_MS);
      if (!mapsAddresses) return;
      const container =
        this.containerIds.get(taskId) ??
        (await engineNetworks.endpointsOn(engineNetworkId, LOOK_UP_TIMEOUT_MS)).get(id);
      if (!container) return;
      const hostsFile = join(rootFolder, 'containers', container, 'hosts');
      await unmapAddress(hostsFile, ipv4Of(addresses) ?? '');
      if (endpoints.get(id) === endpoint) await endpoints.put({ ...endpoint, hostsFile });
    } catch (error) {
      runtime.log.warn(`cannot finish setting up a container's address: ${messageOf(error)}`);
    }
  }

  async #leave(id: string): Promise<void> {
    const { endpoints, names } = this.parts;
    const endpoint = endpoints.get(id);
    if (!endpoint) return;
    this.mesh.forget(id);
    const { sandbox: _, hostsFile, ...left }: LocalEndpoint = endpoint;
    // The file is gone if the container is.
    if (hostsFile) await removeAddress(hostsFile, ipv4Of(endpoint.addresses) ?? '').catch(() => {});
    await endpoints.put(left);
    if (isRedirected(endpoint)) await names.sync().catch(() => {});
  }
}

const ipOf = (address: string): Ip => parseIp(address) as Ip;

function withPrefix(network: Network, addresses: readonly string[], family: number): string {
  const address = addresses.find((ip) => familyOf(ip) === family);
  const subnet = address && subnetsOf(network).find(({ cidr }) => contains(cidr, ipOf(address)));
  return subnet ? `${address}/${subnet.cidr.prefix}` : '';
}
