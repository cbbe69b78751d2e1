// Our one table on the host: published ports, and the guard on the VXLAN port.
import { familyOf } from '../../../model/ip.js';
import { isIngress, vxlanIdsOf } from '../../../model/networks.js';
import type { Directory } from '../directory.js';
import { portKey } from './mesh-layout.js';
import { MESH_LINK, TABLE } from './names.js';

export interface HostState {
  readonly port: number;
  readonly vxlanIds: readonly number[];
  /** The data path addresses of the nodes that share a network with this one. */
  readonly peers: readonly string[];
  readonly mesh: boolean;
  /** The published ports, by the CIDR of the host addresses that answer on them. */
  readonly published: ReadonlyMap<string, readonly string[]>;
}

const ANY_ADDRESS = '0.0.0.0/0';

/** A port with no task on a node of ours is left alone: a stock Engine on this host may be serving it. */
export function hostStateOf({ overlays, dataPathPort }: Directory): HostState | undefined {
  if (overlays.size === 0) return undefined;
  const views = [...overlays.values()];
  const ingress = views.filter(({ network }) => isIngress(network));
  const published = new Map<string, string[]>();
  for (const view of ingress) {
    for (const { id, ports, publishAddresses } of view.services.values()) {
      if (!view.hasTasks(id) || ports.length === 0) continue;
      const cidrs = publishAddresses.length > 0 ? publishAddresses : [ANY_ADDRESS];
      for (const cidr of cidrs.filter((text) => familyOf(text) === 4)) {
        const keys = published.get(cidr) ?? [];
        keys.push(...ports.map(portKey));
        published.set(cidr, keys);
      }
    }
  }
  return {
    port: dataPathPort,
    vxlanIds: [...new Set(views.map(({ network }) => vxlanIdsOf(network)[0] || 0))].sort(),
    peers: [...new Set(views.flatMap(({ members }) => [...members.values()].map(({ dataPath }) => dataPath)))].sort(),
    mesh: ingress.length > 0,
    published,
  };
}

function addressSet(family: 4 | 6, peers: readonly string[]): string {
  const own = peers.filter((peer) => familyOf(peer) === family);
  return `set peers${family} { type ipv${family}_addr; ${own.length > 0 ? `elements = { ${own.join(', ')} };` : ''} }`;
}

/**
 * Only our VXLAN IDs are guarded, since others may share the port. Forwarded packets are judged too: masquerading
 * would let any container pass for its host.
 */
function guard({ port, vxlanIds, peers }: HostState): string {
  const ours = `udp dport ${port} @th,96,24 { ${vxlanIds.join(', ')} } jump from_peer`;
  return `
    ${addressSet(4, peers)}
    ${addressSet(6, peers)}
    chain from_peer {
      ip saddr != @peers4 drop
      ip6 saddr != @peers6 drop
      fib saddr . iif oif missing drop
    }
    chain vxlan_input {
      type filter hook input priority -1
      ${ours}
    }
    chain vxlan_forward {
      type filter hook forward priority -1
      ${ours}
      udp dport ${port} ip daddr @peers4 jump from_peer
      udp dport ${port} ip6 daddr @peers6 jump from_peer
    }`;
}

/** Docker masquerades its containers on their way to the mesh, as on their way to anywhere else. */
function mesh({ published }: HostState): string {
  const { outer, innerAddress } = MESH_LINK;
  const rules = [...published].map(([cidr, keys]) => {
    const match = cidr === ANY_ADDRESS ? 'meta nfproto ipv4' : `ip daddr ${cidr}`;
    return `${match} meta l4proto . th dport { ${[...new Set(keys)].sort().join(', ')} } dnat ip to ${innerAddress}`;
  });
  return `
    chain publish {
      ${rules.sort().join('\n')}
    }
    chain mesh_prerouting {
      type nat hook prerouting priority -101
      ip daddr != 127.0.0.0/8 fib daddr type local jump publish
    }
    chain mesh_output {
      type nat hook output priority -101
      fib daddr type local jump publish
    }
    chain mesh_postrouting {
      type nat hook postrouting priority 99
      oifname "${outer}" ip saddr 127.0.0.0/8 masquerade
      iifname "${outer}" ip saddr ${innerAddress} masquerade
    }
    chain mesh_input {
      type filter hook input priority -1
      iifname "${outer}" ip daddr 127.0.0.0/8 ct state != { established, related } drop
    }
    chain mesh_forward {
      type filter hook forward priority -1
      ct state established,related accept
      ct status dnat accept
      oifname "${outer}" drop
      iifname "${outer}" oifname "docker*" drop
      iifname "${outer}" oifname "br-*" drop
    }`;
}

export function hostTable(state: HostState): string {
  return `table ${TABLE} {${guard(state)}${state.mesh ? mesh(state) : ''}\n}`;
}

export function udpPortsOf(state: HostState | undefined): Set<string> {
  const keys = [...(state?.published.values() ?? [])].flat();
  return new Set(keys.flatMap((key) => /^udp \. (\d+)$/.exec(key)?.[1] ?? []));
}
