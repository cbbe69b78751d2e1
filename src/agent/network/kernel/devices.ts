// A network's namespace and the devices in it.
import { existsSync, statfsSync, statSync } from 'node:fs';
import { own } from '../../../api/objects.js';
import type { Network } from '../../../api/swarmkit.js';
import { familyOf } from '../../../model/ip.js';
import { isEncrypted, isIngress, MTU_OPTION, vxlanIdsOf } from '../../../model/networks.js';
import { Commands, onHost } from './commands.js';
import type { LocalPath } from './data-path.js';
import { HOST_MARK, hasIpv6 } from './mesh-layout.js';
import { BRIDGE, MESH_LINK, NAMESPACE_FOLDER, namespaceName, namespacePath, TUNNEL, VXLAN } from './names.js';
import { PROXY_TARGETS } from './proxy-targets.js';

const NSFS_MAGIC = 0x6e736673;
const VXLAN_OVERHEAD = { 4: 50, 6: 70 } as const;
/** In the mesh, replies are routed before the local table is asked: a client may have one of our addresses. */
const [REPLY_PREFERENCE, LOCAL_PREFERENCE] = [10, 30];

const SYSCTLS = [
  'net.ipv4.ip_forward=1',
  'net.ipv4.conf.all.accept_local=1',
  'net.ipv6.conf.all.forwarding=1',
  'net.bridge.bridge-nf-call-iptables=0',
  'net.bridge.bridge-nf-call-ip6tables=0',
  'net.netfilter.nf_conntrack_tcp_be_liberal=1',
  'net.netfilter.nf_conntrack_tcp_timeout_established=432000',
  ...['all', 'default'].flatMap((on) => [`net.ipv4.conf.${on}.rp_filter=0`, `net.ipv4.conf.${on}.send_redirects=0`]),
];

interface Link {
  readonly ifname: string;
  readonly master?: string;
  readonly link_index?: number;
  readonly linkinfo?: {
    readonly info_kind?: string;
    readonly info_data?: { id?: number; port?: number; local?: string; local6?: string };
  };
}

export interface Shape {
  readonly network: Network;
  readonly path: LocalPath;
  readonly port: number;
  /** This node's MAC on the network. */
  readonly mac: string;
}

/** Whether a network goes through our own tunnel. */
export function isTunnelled(network: Network, path: LocalPath): boolean {
  return isEncrypted(network) && !path.wireguard;
}

export function mtuOf(network: Network, path: LocalPath): number {
  const chosen = Number(own(network.spec?.driverConfig?.options, MTU_OPTION));
  const headers = VXLAN_OVERHEAD[familyOf(path.address)] + (isTunnelled(network, path) ? TUNNEL.overhead : 0);
  // As in Docker, the option gives the MTU of the path, and the headers come off it.
  return (Number.isInteger(chosen) && chosen > 0 ? chosen : Math.min(path.mtu, 65_000)) - headers;
}

export const isOnHost = (device: string): boolean => existsSync(`/proc/sys/net/ipv4/conf/${device}`);

/** Tells one namespace from the next at the same path. Undefined if none is mounted there. */
export async function namespaceIdentity(path: string): Promise<string | undefined> {
  // These reach no disk, and so cost less than a thread's help.
  try {
    return statfsSync(path).type === NSFS_MAGIC ? String(statSync(path).ino) : undefined;
  } catch {
    return undefined;
  }
}

/** The device is made on the host or in the tunnel's namespace, where its socket then stays. */
async function makeVxlan({ network, path, port }: Shape): Promise<void> {
  const tunnelled = isTunnelled(network, path);
  const options = [
    `id ${vxlanIdsOf(network)[0]} dstport ${port} nolearning`,
    path.local && !tunnelled ? `local ${path.address}` : familyOf(path.address) === 6 ? 'local ::' : '',
    // Tied to the WireGuard interface, no change of routes can make it send in the clear.
    isEncrypted(network) && !tunnelled ? `dev ${path.device}` : '',
    isIngress(network) ? '' : 'proxy',
  ];
  await (tunnelled ? new Commands(`${NAMESPACE_FOLDER}/${TUNNEL.namespace}`) : onHost).batch('ip', [
    `link add name ${VXLAN} netns ${namespaceName(network.id)} type vxlan ${options.join(' ')}`,
  ]);
}

function fits(vxlan: Link, { network, path, port }: Shape): boolean {
  const data = vxlan.linkinfo?.info_data;
  const local = data?.local ?? data?.local6;
  const sameAddress = path.local && !isTunnelled(network, path) ? local === path.address : !local || local === '::';
  return data?.id === vxlanIdsOf(network)[0] && data?.port === port && sameAddress;
}

/** `links` is empty in a namespace that is new. */
async function linkToHost(inside: Commands, { network }: Shape, links: readonly Link[], mtu: number): Promise<void> {
  const { outer, outerAddress, inner, innerAddress, prefix } = MESH_LINK;
  const linked = links.some(({ ifname }) => ifname === inner);
  // One from an ingress network that is gone.
  if (!linked && isOnHost(outer)) await onHost.batch('ip', [`link del ${outer}`]).catch(() => {});
  await onHost.batch('ip', [
    ...(linked ? [] : [`link add ${outer} type veth peer name ${inner} netns ${namespaceName(network.id)}`]),
    `link set ${outer} mtu ${mtu} up`,
    `address replace ${outerAddress}/${prefix} dev ${outer}`,
    `route replace ${PROXY_TARGETS} via ${innerAddress} dev ${outer}`,
  ]);
  await onHost.sysctl([`net.ipv4.conf.${outer}.route_localnet=1`, `net.ipv4.conf.${outer}.forwarding=1`]);
  const rules =
    links.length > 0 ? await inside.json<{ priority: number }>('ip', '-4', 'rule', 'show') : [{ priority: 0 }];
  const has = (preference: number): boolean => rules.some(({ priority }) => priority === preference);
  await inside.batch('ip', [
    `link set ${inner} mtu ${mtu} up`,
    `address replace ${innerAddress}/${prefix} dev ${inner}`,
    `route replace default via ${outerAddress}`,
    `route replace default via ${outerAddress} table ${HOST_MARK}`,
    ...(has(REPLY_PREFERENCE) ? [] : [`rule add pref ${REPLY_PREFERENCE} fwmark ${HOST_MARK} lookup ${HOST_MARK}`]),
    ...(has(LOCAL_PREFERENCE) ? [] : [`rule add pref ${LOCAL_PREFERENCE} lookup local`]),
    ...(has(0) ? ['rule del pref 0'] : []),
  ]);
  if (hasIpv6(network)) await linkOverIpv6(inside);
}

/** The host's end gets its address only if the host has IPv6: see mesh-ipv6.ts. */
async function linkOverIpv6(inside: Commands): Promise<void> {
  const { inner, innerAddress6, outerAddress6, prefix6 } = MESH_LINK;
  const rules = await inside.json<{ priority: number }>('ip', '-6', 'rule', 'show');
  const ruled = rules.some(({ priority }) => priority === REPLY_PREFERENCE);
  await inside.batch('ip6', [
    `address replace ${innerAddress6}/${prefix6} dev ${inner} nodad`,
    `route replace default via ${outerAddress6}`,
    `route replace default via ${outerAddress6} table ${HOST_MARK}`,
    ...(ruled ? [] : [`rule add pref ${REPLY_PREFERENCE} fwmark ${HOST_MARK} lookup ${HOST_MARK}`]),
  ]);
}

/** Makes what is missing, and leaves alone what is right. Returns whether the namespace is new. */
export async function ensureDevices(shape: Shape): Promise<boolean> {
  const { network, mac } = shape;
  const inside = new Commands(namespacePath(network.id));
  const fresh = !(await namespaceIdentity(namespacePath(network.id)));
  if (fresh) {
    await removeNamespace(network.id);
    await onHost.run(['ip', 'netns', 'add', namespaceName(network.id)]);
  }
  await inside.sysctl(SYSCTLS);
  const links = fresh ? [] : await inside.json<Link>('ip', '-details', 'link', 'show');
  const vxlan = links.find(({ ifname }) => ifname === VXLAN);
  if (vxlan && !fits(vxlan, shape)) await inside.batch('ip', [`link del ${VXLAN}`]);
  if (!vxlan || !fits(vxlan, shape)) await makeVxlan(shape);
  const mtu = mtuOf(network, shape.path);
  const ingress = isIngress(network);
  const loose = links.filter((link) => link.linkinfo?.info_kind === 'veth' && !link.master);
  await inside.batch('ip', [
    'link set lo up',
    ...(links.some(({ ifname }) => ifname === BRIDGE) ? [] : [`link add ${BRIDGE} type bridge mcast_snooping 0`]),
    // Setting a MAC, even the same one, empties the device's neighbour table.
    ...(addressOf(links, BRIDGE) === mac ? [] : [`link set ${BRIDGE} address ${mac}`]),
    ...(!ingress || (vxlan && fits(vxlan, shape) && addressOf(links, VXLAN) === mac)
      ? []
      : [`link set ${VXLAN} address ${mac}`]),
    `link set ${VXLAN} mtu ${mtu} ${ingress ? '' : `master ${BRIDGE}`} up`,
    ...(ingress ? [] : [`link set ${VXLAN} type bridge_slave learning off`]),
    `link set ${BRIDGE} mtu ${mtu} up`,
    ...loose.flatMap(({ ifname }) => (ifname === MESH_LINK.inner ? [] : plugIn(ifname, network))),
  ]);
  if (ingress) await linkToHost(inside, shape, links, mtu);
  return fresh;
}

function addressOf(links: readonly (Link & { readonly address?: string })[], name: string): string | undefined {
  return links.find(({ ifname }) => ifname === name)?.address;
}

/** Tasks on the ingress network cannot reach each other over it. */
export function plugIn(veth: string, network: Network): string[] {
  const isolate = isIngress(network) ? [`link set ${veth} type bridge_slave isolated on`] : [];
  return [`link set ${veth} master ${BRIDGE}`, ...isolate, `link set ${veth} up`];
}

/** The kernel frees a namespace in its own time, so the devices that reach outside it are removed first. */
export async function removeNamespace(networkId: string): Promise<void> {
  const path = namespacePath(networkId);
  if (await namespaceIdentity(path)) {
    const inside = new Commands(path);
    const links = await inside.json<Link>('ip', '-details', 'link', 'show');
    const outward = links.filter(({ linkinfo }) => ['veth', 'vxlan'].includes(linkinfo?.info_kind ?? ''));
    await inside.batch(
      'ip',
      outward.map(({ ifname }) => `link del ${ifname}`),
    );
  }
  if (existsSync(path)) await onHost.run(['ip', 'netns', 'del', namespaceName(networkId)]);
}
