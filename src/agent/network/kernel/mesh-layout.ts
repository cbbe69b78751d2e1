// The ingress network. It is routed, not bridged: the task's host sees each packet, notes the host by which it came
// in, and sends the replies back there. So nothing has to rewrite the client's address.

import type { OverlayTask } from '../../../api/starling.js';
import type { Network, PortConfig } from '../../../api/swarmkit.js';
import { formatIp } from '../../../model/ip.js';
import { protocolName } from '../../../model/networks.js';
import { subnetsOf } from '../../../model/subnets.js';
import { address, element, neighbour, returnRule, route, tunnel } from './entries.js';
import { FLOW_COUNTERS } from './flows.js';
import { ACCEPT_PROBES, BRIDGE, ipv4Of, ipv6Of, MESH_LINK, macOf, numberOf, TABLE, VXLAN } from './names.js';
import type { Frontend, FrontendKind, Layout } from './plan.js';
import { PROXY_TARGETS, proxyTargetOf } from './proxy-targets.js';

/** A connection's mark, and the routing table of its replies, is the address of its entry as a number. */
export const HOST_MARK = numberOf(MESH_LINK.outerAddress);

const kindOf = (name: string, protocol: string): FrontendKind => ({
  name,
  translate: `meta l4proto { tcp, udp, sctp } dnat ${protocol} to meta l4proto . th dport . meta mark`,
});
const FAMILIES = [
  { kind: kindOf('port', 'ip'), addressOf: ipv4Of },
  { kind: kindOf('port6', 'ip6'), addressOf: ipv6Of },
];

const ROUTED: FrontendKind = {
  name: 'route',
  translate: 'meta l4proto tcp dnat ip to ip daddr . tcp dport . meta mark',
};

/** The proxy is refused by a task that is out of rotation, and tries another. That holds while swarmd is down too. */
function routedFrontend({ addresses, routePort }: OverlayTask): Frontend[] {
  const ip = ipv4Of(addresses);
  if (!ip || !(routePort > 0 && routePort < 65_536)) return [];
  const { address, port } = proxyTargetOf(ip);
  return [{ kind: ROUTED, key: `${address} . ${port}`, backends: [`${ip} . ${routePort}`] }];
}

export const hasIpv6 = (network: Network): boolean => subnetsOf(network).some(({ cidr }) => cidr.family === 6);

/** What IPv6 routes name another node by. Only our own neighbour table knows it. */
const linkLocalOf = (ipv4: string): string =>
  formatIp({ family: 6, value: (0xfe80n << 112n) | (1n << 32n) | BigInt(numberOf(ipv4)) });

/**
 * Each entry host has its own conntrack zone, in the original direction only: one client port may then reach one
 * task through two hosts at once, and NAT moves the second. The mark is cleared on the way out, since VXLAN would
 * route by it on the host. A task may start only UDP flows here, which its rules send our way: see task-routes.ts.
 */
const MESH_TABLE = `table ${TABLE} {
  map frontends_port { type inet_proto . inet_service : verdict; }
  map backends_port { type inet_proto . inet_service . mark : ipv4_addr . inet_service; }
  map frontends_port6 { type inet_proto . inet_service : verdict; }
  map backends_port6 { type inet_proto . inet_service . mark : ipv6_addr . inet_service; }
  map frontends_route { type ipv4_addr . inet_service : verdict; }
  map backends_route { type ipv4_addr . inet_service . mark : ipv4_addr . inet_service; }
  map zones { typeof ether saddr : ct zone; }
  map entries { type ether_addr : mark; }
  chain zone {
    type filter hook prerouting priority -300
    iifname "${VXLAN}" ct original zone set ether saddr map @zones
  }
  chain entry {
    type filter hook prerouting priority -150
    ct direction reply meta mark set ct mark accept
    ct state new iifname "${VXLAN}" ct mark set ether saddr map @entries
    ct state new iifname "${MESH_LINK.inner}" ct mark set ${HOST_MARK}
  }
  chain balance {
    type nat hook prerouting priority -100
    iifname "${MESH_LINK.inner}" ip daddr . tcp dport vmap @frontends_route
    ip daddr ${PROXY_TARGETS} accept
    iifname "${MESH_LINK.inner}" meta nfproto ipv4 meta l4proto . th dport vmap @frontends_port
    iifname "${MESH_LINK.inner}" meta nfproto ipv6 meta l4proto . th dport vmap @frontends_port6
  }
  chain forward {
    type filter hook forward priority 0; policy drop
    meta mark set 0
    iifname "${MESH_LINK.inner}" ip daddr ${PROXY_TARGETS} meta l4proto tcp reject with tcp reset
    ct state established,related accept
    iifname "${MESH_LINK.inner}" ct status dnat accept
    iifname "${VXLAN}" oifname "${BRIDGE}" ct mark != 0 accept
    iifname "${BRIDGE}" oifname "${MESH_LINK.inner}" ct state new meta l4proto udp accept
  }
  ${FLOW_COUNTERS}
  chain source {
    type nat hook postrouting priority 100
    iifname "${BRIDGE}" oifname "${MESH_LINK.inner}" masquerade
  }
  chain input {
    type filter hook input priority 0
    iifname "${VXLAN}" ${ACCEPT_PROBES}
    ct state invalid meta l4proto tcp drop
    meta l4proto tcp reject with tcp reset
    meta l4proto { udp, sctp } reject
  }
}`;

export const portKey = (port: PortConfig): string => `${protocolName(port.protocol)} . ${port.publishedPort}`;

/** While an update changes the ports, an old task still listens where it was told to. */
function targetOf(task: OverlayTask, port: PortConfig): number | undefined {
  const own = task.ports.filter(({ protocol }) => protocol === port.protocol);
  const match =
    own.find(({ publishedPort }) => publishedPort === port.publishedPort) ??
    own.find(({ targetPort }) => targetPort === port.targetPort);
  return match && (match.targetPort || port.publishedPort);
}

export function meshLayout(nodeId: string, ipv6 = false): Layout {
  return {
    table: () => MESH_TABLE,
    member({ id, addresses, dataPath }) {
      const ip = ipv4Of(addresses);
      if (!ip) return [];
      // Only probes go to a node's own address here, or come from it.
      if (id === nodeId) return [address(ip)];
      const [mac, mark] = [macOf(ip), numberOf(ip)];
      return [
        tunnel(mac, dataPath),
        neighbour(ip, mac),
        route(ip, ip),
        route('default', ip, mark),
        returnRule(mark),
        element('entries', mac, mark),
        element('zones', mac, (mark % 65_535) + 1),
        ...(ipv6
          ? [neighbour(linkLocalOf(ip), mac), route('::/0', linkLocalOf(ip), mark), returnRule(mark, 'ip6')]
          : []),
      ];
    },
    remoteTask(task, host) {
      const [ip, via] = [ipv4Of(task.addresses), ipv4Of(host.addresses)];
      const ip6 = ipv6 && ipv6Of(task.addresses);
      return ip && via ? [route(ip, via), ...(ip6 ? [route(ip6, linkLocalOf(via))] : [])] : [];
    },
    service: () => [],
    frontends: ({ ports }, serving) => [
      ...serving.flatMap(routedFrontend),
      ...FAMILIES.slice(0, ipv6 ? 2 : 1).flatMap(({ kind, addressOf }) =>
        ports.map((port) => ({
          kind,
          key: portKey(port),
          backends: serving.flatMap((task) => {
            const [ip, target] = [addressOf(task.addresses), targetOf(task, port)];
            return ip && target ? `${ip} . ${target}` : [];
          }),
        })),
      ),
    ],
  };
}
