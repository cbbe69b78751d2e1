// An ordinary overlay: one bridge that holds the local containers, the VXLAN device, and every virtual IP.
import { familyOf } from '../../../model/ip.js';
import { subnetsOf } from '../../../model/subnets.js';
import type { OverlayView } from '../directory.js';
import type { Entry } from './desired-entries.js';
import { address, bridgePort, neighbour, tunnel } from './entries.js';
import { FLOW_COUNTERS } from './flows.js';
import { ACCEPT_PROBES, ipv4Of, macOf, TABLE } from './names.js';
import type { FrontendKind, Layout } from './plan.js';

const PROTOCOL = { 4: 'ip', 6: 'ip6' } as const;

const KINDS: Readonly<Record<4 | 6, FrontendKind>> = {
  4: { name: 'ip', translate: 'dnat ip to ip daddr . meta mark' },
  6: { name: 'ip6', translate: 'dnat ip6 to ip6 daddr . meta mark' },
};

function remote(addresses: readonly string[], dataPath: string): Entry[] {
  const ipv4 = ipv4Of(addresses);
  if (!ipv4) return [];
  const mac = macOf(ipv4);
  return [tunnel(mac, dataPath), bridgePort(mac), ...addresses.map((ip) => neighbour(ip, mac))];
}

/**
 * Balanced connections come from this node's address, so replies return through us even when a task calls itself.
 * A virtual IP with no backend is rejected before conntrack has confirmed the flow, so no UDP flow sticks to it.
 */
function table(own: readonly string[], gateways: readonly string[]): string {
  const each = (line: (ip: string, family: 4 | 6) => string): string =>
    own.map((ip) => line(ip, familyOf(ip))).join('\n');
  return `table ${TABLE} {
    ${each((_, family) => `map frontends_${PROTOCOL[family]} { type ipv${family}_addr : verdict; }`)}
    ${each((_, family) => `map backends_${PROTOCOL[family]} { type ipv${family}_addr . mark : ipv${family}_addr; }`)}
    chain balance {
      type nat hook prerouting priority -100
      meta l4proto != { tcp, udp, sctp } accept
      ${each((_, family) => `${PROTOCOL[family]} daddr vmap @frontends_${PROTOCOL[family]}`)}
    }
    ${FLOW_COUNTERS}
    chain source {
      type nat hook postrouting priority 100
      meta mark set 0
      ${each((ip, family) => `meta nfproto ipv${family} ct status dnat snat ${PROTOCOL[family]} to ${ip}`)}
    }
    chain input {
      type filter hook input priority 0
      ip daddr { ${gateways.filter((ip) => familyOf(ip) === 4).join(', ')} } meta l4proto { tcp, udp } th dport 53 accept
      ${ACCEPT_PROBES}
      ct state invalid meta l4proto tcp drop
      meta l4proto tcp reject with tcp reset
      meta l4proto { udp, sctp } reject
    }
  }`;
}

export function overlayLayout(view: OverlayView, nodeId: string): Layout {
  const gateways = subnetsOf(view.network).map(({ gateway }) => gateway);
  return {
    table: () => table(view.members.get(nodeId)?.addresses ?? [], gateways),
    member: ({ id, addresses, dataPath }) =>
      id === nodeId ? addresses.map((ip) => address(ip)) : remote(addresses, dataPath),
    remoteTask: ({ addresses }, { dataPath }) => remote(addresses, dataPath),
    service: ({ virtualIps }) => virtualIps.map((ip) => address(ip)),
    frontends: ({ virtualIps }, serving) =>
      virtualIps
        .filter((vip) => view.members.get(nodeId)?.addresses.some((ip) => familyOf(ip) === familyOf(vip)))
        .map((vip) => ({
          kind: KINDS[familyOf(vip)],
          key: vip,
          backends: serving.flatMap(({ addresses }) => addresses.filter((ip) => familyOf(ip) === familyOf(vip))),
        })),
  };
}
