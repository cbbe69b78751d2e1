// Gets a task's networks ready, and says how its container is to join them.
import { messageOf } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import type { Network, Task } from '../../api/swarmkit.js';
import { EngineUnreachable } from '../../engine/client.js';
import { familyOf, formatSubnet, overlaps, parseCidr, withoutPrefix } from '../../model/ip.js';
import {
  driverOf,
  GATEWAY_BRIDGE,
  isEncrypted,
  isIngress,
  isOverlay,
  isPredefined,
  NO_WIREGUARD,
  whyCannotJoin,
} from '../../model/networks.js';
import { subnetsOf } from '../../model/subnets.js';
import { Backoff, sleep } from '../../runtime/waiting.js';
import { dnsSettings, withEngineSettings } from './dns/container-settings.js';
import { readEngineSettings } from './dns/engine-settings.js';
import { readResolvConf } from './dns/resolv-conf.js';
import { ENGINE_TIMEOUT_MS, type EngineNetwork, NameStillInUse } from './engine-networks.js';
import { ipv4Of, ipv6Of } from './kernel/names.js';
import type { Parts } from './parts.js';
import { ORDER_OPTION, RESOLVER_OPTION, TASK_OPTION, UNLISTED_OPTION } from './plugin/driver.js';
import { type Attachment, attachmentsOf, gatewayOf } from './task-attachments.js';
import type { ContainerEndpoint, ContainerNetworking } from './task-networking.js';

const RECORD_WAIT_MS = 15_000;
/** Long enough for an earlier network's devices to go, and short enough for a real fault to show. */
const SET_UP_TIMEOUT_MS = 3000;

type Seen = readonly EngineNetwork[];

/** The Engine's own complaint names neither network. */
async function checkOverlaps(
  { engineNetworks, gatewayBridge }: Parts,
  networks: readonly Network[],
  seen: Seen,
): Promise<void> {
  const overlays = networks.filter(isOverlay);
  const locals = networks.filter((network) => !isOverlay(network)).map(nameOf);
  const hasBridge = seen.some(({ Name }) => Name === GATEWAY_BRIDGE) || (await gatewayBridge.restore());
  const bridges = hasBridge && networks.some(({ spec }) => !spec?.internal) ? [GATEWAY_BRIDGE] : [];
  for (const name of [...bridges, ...locals]) {
    for (const local of (await engineNetworks.subnetsOf(name, seen)).flatMap((text) => parseCidr(text) ?? [])) {
      const clash = overlays.find((network) => subnetsOf(network).some(({ cidr }) => overlaps(cidr, local)));
      if (clash) throw new Error(`network ${nameOf(clash)} overlaps ${formatSubnet(local)} of ${name} on this node`);
    }
  }
}

async function setUp(parts: Parts, task: Task, networks: readonly Network[], signal: AbortSignal): Promise<Seen> {
  const { runtime, kernel, names, engineNetworks } = parts;
  const deadline = runtime.clock.monotonic() + SET_UP_TIMEOUT_MS;
  const backoff = new Backoff(runtime.random, 100, 1000);
  const overlays = networks.filter(isOverlay);
  for (;;) {
    try {
      const [seen] = await Promise.all([
        engineNetworks.hold(task.id, networks),
        ...overlays.map(({ id }) => kernel.ready(id).then(() => names.sync())),
      ]);
      return seen;
    } catch (error) {
      const passing = error instanceof NameStillInUse || runtime.clock.monotonic() < deadline;
      if (!passing || error instanceof EngineUnreachable) throw error;
    }
    await sleep(runtime.clock, backoff.next(), signal);
    signal.throwIfAborted();
  }
}

/** With no other network and no host name, a task has only names that no other task could mean. */
function hidesIngressAddress(task: Task): boolean {
  return task.networks.length > 1 || Boolean(task.spec?.container?.hostname);
}

function endpointOf(
  task: Task,
  attachment: Attachment,
  order: number,
  hidden: boolean,
  resolver?: string,
): ContainerEndpoint {
  const { network, driverAttachmentOpts, addresses, aliases } = attachment;
  if (isOverlay(network)) {
    const ours = { [TASK_OPTION]: task.id, [ORDER_OPTION]: `${order}`, [RESOLVER_OPTION]: resolver ?? '' };
    // The Engine is told of an IPv6 address in any case.
    const unlisted = { [UNLISTED_OPTION]: isIngress(network) && hidden && !ipv6Of(addresses) ? 'true' : '' };
    return { network: nameOf(network), settings: { DriverOpts: { ...driverAttachmentOpts, ...ours, ...unlisted } } };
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

const NO_RESOLVER_SETTINGS = { servers: [], search: [], options: [] };

/** The container's DNS settings, and the value of RESOLVER_OPTION that goes with them. */
async function resolverOf(
  parts: Parts,
  task: Task,
): Promise<{ dns: ContainerNetworking['hostConfig']; resolver?: string }> {
  const attachments = attachmentsOf(task);
  const given = task.spec?.container?.dnsConfig;
  const named = attachments.find(({ network }) => isOverlay(network) && !isIngress(network));
  const unchanged = dnsSettings(undefined, given, NO_RESOLVER_SETTINGS);
  if (!named) return { dns: unchanged };
  const isolated = attachments.every(({ network }) => network.spec?.internal);
  if (isolated && !(await parts.engineFacts.get(ENGINE_TIMEOUT_MS)).forwardsFromInternal) {
    return { dns: unchanged, resolver: 'redirect' };
  }
  const { own, host } = withEngineSettings(given, await readEngineSettings(), await readResolvConf());
  const others = own.nameservers.length > 0 ? 'refuse' : isolated ? 'none' : 'host';
  return { dns: dnsSettings(gatewayOf(named), own, host), resolver: others };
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
  for (const network of networks.filter(isOverlay)) {
    try {
      if (problem) throw new Error(`overlay networks are unavailable: ${problem}`);
      if (isEncrypted(network) && !parts.kernel.path().wireguard && !parts.kernel.tunnel.available) {
        throw new Error(`it is encrypted, and ${NO_WIREGUARD}`);
      }
      await parts.feed.placeOf(task.id, network.id, RECORD_WAIT_MS, signal);
    } catch (error) {
      signal.throwIfAborted();
      throw new Error(`cannot join network ${nameOf(network)}: ${messageOf(error)}`);
    }
  }
  const { dns, resolver } = await resolverOf(parts, task);
  if (networks.some((network) => driverOf(network) === 'host')) {
    return { hostConfig: { ...dns, NetworkMode: 'host' }, endpoints: [] };
  }
  const made = networks.filter((network) => !isPredefined(network));
  const seen = made.length > 0 ? await setUp(parts, task, made, signal) : [];
  if (networks.some(isOverlay)) await checkOverlaps(parts, networks, seen);
  const hidden = networks.some(isIngress) && hidesIngressAddress(task);
  const endpoints = attachments.map((attachment, order) => endpointOf(task, attachment, order, hidden, resolver));
  const onlyIngress = hidden && networks.every(isIngress);
  return {
    hostConfig: { ...dns, ...(endpoints[0] && { NetworkMode: endpoints[0].network }) },
    endpoints,
    ownAddress: onlyIngress ? ipv4Of(attachments.flatMap(({ addresses }) => addresses.map(withoutPrefix))) : undefined,
  };
}
