// Gets a task's networks ready, and says how its container is to join them.
import { messageOf } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import { type Network, type NetworkAttachment, PortConfig_Protocol, type Task } from '../../api/swarmkit.js';
import { EngineUnreachable } from '../../engine/client.js';
import { contains, familyOf, formatSubnet, overlaps, parseAddress, parseCidr, withoutPrefix } from '../../model/ip.js';
import {
  driverOf,
  isEncrypted,
  isIngress,
  isMeshPort,
  isOverlay,
  isPredefined,
  whyCannotJoin,
} from '../../model/networks.js';
import { subnetsOf } from '../../model/subnets.js';
import { Backoff, sleep } from '../../runtime/waiting.js';
import { dnsSettings } from './dns/container-settings.js';
import { readResolvConf } from './dns/resolv-conf.js';
import { NameStillInUse } from './engine-networks.js';
import { ipv4Of } from './kernel/names.js';
import { routeRepliesThroughMesh } from './kernel/task-routes.js';
import type { Parts } from './parts.js';
import { ORDER_OPTION, RESOLVER_OPTION, TASK_OPTION } from './plugin/driver.js';
import type { ContainerEndpoint, ContainerNetworking } from './task-networking.js';

const GATEWAY_BRIDGE = 'docker_gwbridge';
const RECORD_WAIT_MS = 15_000;
/** Long enough for an earlier network's devices to go, and short enough for a real fault to show. */
const SET_UP_TIMEOUT_MS = 3000;

type Attachment = NetworkAttachment & { readonly network: Network };

function attachmentsOf(task: Task): Attachment[] {
  return task.networks.filter((attachment): attachment is Attachment => attachment.network !== undefined);
}

/** The gateway of the subnet that the task's IPv4 address is in. Every node's bridge has that address. */
function gatewayOf({ network, addresses }: Attachment): string | undefined {
  const ip = parseAddress(ipv4Of(addresses) ?? '');
  return ip && subnetsOf(network).find(({ cidr }) => contains(cidr, ip))?.gateway;
}

/** The Engine's own complaint names neither network. */
async function checkOverlaps({ engineNetworks }: Parts, networks: readonly Network[]): Promise<void> {
  const overlays = networks.filter(isOverlay);
  const locals = networks.filter((network) => !isOverlay(network)).map(nameOf);
  for (const name of networks.every(({ spec }) => spec?.internal) ? locals : [GATEWAY_BRIDGE, ...locals]) {
    for (const local of (await engineNetworks.subnetsOf(name)).flatMap((text) => parseCidr(text) ?? [])) {
      const clash = overlays.find((network) => subnetsOf(network).some(({ cidr }) => overlaps(cidr, local)));
      if (clash) throw new Error(`network ${nameOf(clash)} overlaps ${formatSubnet(local)} of ${name} on this node`);
    }
  }
}

async function setUp(parts: Parts, task: Task, networks: readonly Network[], signal: AbortSignal): Promise<void> {
  const { runtime, kernel, names, engineNetworks } = parts;
  const deadline = runtime.clock.monotonic() + SET_UP_TIMEOUT_MS;
  const backoff = new Backoff(runtime.random, 100, 1000);
  const overlays = networks.filter(isOverlay);
  for (;;) {
    try {
      await Promise.all([
        engineNetworks.hold(task.id, networks),
        ...overlays.map(({ id }) => kernel.ready(id).then(() => names.sync())),
      ]);
      return;
    } catch (error) {
      const passing = error instanceof NameStillInUse || runtime.clock.monotonic() < deadline;
      if (!passing || error instanceof EngineUnreachable) throw error;
    }
    await sleep(runtime.clock, backoff.next(), signal);
    signal.throwIfAborted();
  }
}

function endpointOf(task: Task, attachment: Attachment, order: number, resolver?: string): ContainerEndpoint {
  const { network, driverAttachmentOpts, addresses, aliases } = attachment;
  if (isOverlay(network)) {
    const ours = { [TASK_OPTION]: task.id, [ORDER_OPTION]: `${order}`, [RESOLVER_OPTION]: resolver ?? '' };
    return { network: nameOf(network), settings: { DriverOpts: { ...driverAttachmentOpts, ...ours } } };
  }
  if (isPredefined(network)) return { network: nameOf(network), settings: {} };
  const [IPv4Address, IPv6Address] = [4, 6].map((family) =>
    addresses.map(withoutPrefix).find((ip) => familyOf(ip) === family),
  );
  const settings = {
    DriverOpts: driverAttachmentOpts,
    Aliases: [task.serviceAnnotations?.name ?? '', ...aliases].filter(Boolean),
    ...(addresses.length > 0 && { IPAMConfig: { IPv4Address, IPv6Address } }),
  };
  return { network: nameOf(network), settings };
}

/** `problem` says why this host cannot carry overlays, if it cannot. */
export async function prepareTask(
  parts: Parts,
  task: Task,
  problem: string | undefined,
  signal: AbortSignal,
): Promise<ContainerNetworking> {
  const attachments = attachmentsOf(task);
  const networks = attachments.map(({ network }) => network);
  const conflict = whyCannotJoin(networks);
  if (conflict) throw new Error(conflict);
  const own = task.spec?.container?.dnsConfig;
  for (const network of networks.filter(isOverlay)) {
    try {
      if (problem) throw new Error(`overlay networks are unavailable: ${problem}`);
      if (isEncrypted(network) && !parts.kernel.path().wireguard) {
        throw new Error('it is encrypted, and the data path is not a WireGuard interface');
      }
      await parts.feed.placeOf(task.id, network.id, RECORD_WAIT_MS, signal);
    } catch (error) {
      signal.throwIfAborted();
      throw new Error(`cannot join network ${nameOf(network)}: ${messageOf(error)}`);
    }
  }
  const named = attachments.find(({ network }) => isOverlay(network) && !isIngress(network));
  const dns = dnsSettings(named && gatewayOf(named), own, named ? await readResolvConf() : NO_RESOLVER_SETTINGS);
  if (networks.some((network) => driverOf(network) === 'host')) {
    return { hostConfig: { ...dns, NetworkMode: 'host' }, endpoints: [] };
  }
  const made = networks.filter((network) => !isPredefined(network));
  if (made.length > 0) await setUp(parts, task, made, signal);
  if (networks.some(isOverlay)) await checkOverlaps(parts, networks);
  const isolated = networks.every(({ spec }) => spec?.internal);
  const resolver = named && (own?.nameservers.length ? 'refuse' : isolated ? 'none' : 'host');
  const endpoints = attachments.map((attachment, order) => endpointOf(task, attachment, order, resolver));
  return { hostConfig: { ...dns, ...(endpoints[0] && { NetworkMode: endpoints[0].network }) }, endpoints };
}

const NO_RESOLVER_SETTINGS = { servers: [], search: [], options: [] };

export async function joinMesh({ endpoints }: Parts, task: Task): Promise<void> {
  const ingress = attachmentsOf(task).find(({ network }) => isIngress(network));
  if (!ingress) return;
  const endpoint = endpoints
    .all()
    .find(({ taskId, networkId }) => taskId === task.id && networkId === ingress.network.id);
  const [address, gateway] = [ipv4Of(endpoint?.addresses ?? []), gatewayOf(ingress)];
  if (!endpoint?.sandbox || !address || !gateway) throw new Error('the container is not on the ingress network');
  const udp =
    task.endpoint?.ports.filter((port) => isMeshPort(port) && port.protocol === PortConfig_Protocol.UDP) ?? [];
  const ports = udp.map(({ targetPort, publishedPort }) => targetPort || publishedPort);
  await routeRepliesThroughMesh(endpoint.sandbox, address, gateway, ports);
}
