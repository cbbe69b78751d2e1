// The kinds of entry in a namespace: how each is made and removed, and how to find those that are there.
import { BITS, familyOf } from '../../../model/ip.js';
import type { Commands } from './commands.js';
import type { Entry } from './desired-entries.js';
import { BRIDGE, MESH_LINK, TABLE, VXLAN } from './names.js';

/** Routing rules at this preference send replies back to the host by which a client came in. */
const RETURN_PREFERENCE = 20;

function ipEntry(kind: string, identity: string, details = ''): Entry {
  const add = `${kind} replace ${identity} ${details}`;
  return { key: `${kind} ${identity}`, tool: 'ip', add, remove: `${kind} del ${identity}` };
}

export function address(ip: string, prefix: number = BITS[familyOf(ip)]): Entry {
  return ipEntry('address', `${ip}/${prefix} dev ${BRIDGE}`, familyOf(ip) === 6 ? 'nodad' : '');
}

export function neighbour(ip: string, mac: string): Entry {
  return ipEntry('neighbour', `${ip} dev ${VXLAN}`, `lladdr ${mac} nud permanent`);
}

/** A route through another node. Table 254 is the main one. */
export function route(destination: string, via: string, table = 254): Entry {
  return ipEntry(
    'route',
    `${destination} table ${table}`,
    `via ${via} dev ${VXLAN} ${familyOf(via) === 4 ? 'onlink' : ''}`,
  );
}

export function returnRule(mark: number, tool: 'ip' | 'ip6' = 'ip'): Entry {
  const rule = `pref ${RETURN_PREFERENCE} fwmark ${mark} lookup ${mark}`;
  return {
    key: `${tool === 'ip' ? 'rule' : 'rule6'} ${mark}`,
    tool,
    add: `rule add ${rule}`,
    remove: `rule del ${rule}`,
    once: true,
  };
}

/** Which host has a MAC. */
export function tunnel(mac: string, dataPath: string): Entry {
  const entry = `${mac} dev ${VXLAN} self`;
  const add = `fdb replace ${entry} dst ${dataPath} permanent`;
  return { key: `tunnel ${mac}`, tool: 'bridge', add, remove: `fdb del ${entry}` };
}

/** Spares the bridge flooding its local ports with frames for a remote MAC. */
export function bridgePort(mac: string): Entry {
  const entry = `${mac} dev ${VXLAN} master`;
  return { key: `port ${mac}`, tool: 'bridge', add: `fdb replace ${entry} static`, remove: `fdb del ${entry}` };
}

export function element(map: string, key: string, value: string | number): Entry {
  return {
    key: `${map} ${key}`,
    tool: 'nft',
    add: `add element ${TABLE} ${map} { ${key} : ${value} }`,
    remove: `delete element ${TABLE} ${map} { ${key} }`,
  };
}

export function chain(name: string, rule: string): Entry {
  const add = `add chain ${TABLE} ${name}\nadd rule ${TABLE} ${name} ${rule}`;
  const remove = `flush chain ${TABLE} ${name}\ndelete chain ${TABLE} ${name}`;
  return { key: `chain ${name}`, tool: 'nft', add, remove, base: true };
}

interface Addresses {
  readonly addr_info: readonly { readonly local: string; readonly prefixlen: number; readonly scope: string }[];
}

async function findIpv6Routing(commands: Commands): Promise<Entry[]> {
  const [routes, rules] = await Promise.all([
    commands.json<{ dst: string; table?: string; gateway?: string }>('ip', '-6', '-N', 'route', 'show', 'table', 'all'),
    commands.json<{ priority: number; fwmark?: string }>('ip', '-6', 'rule', 'show'),
  ]);
  return [
    ...routes.flatMap(({ dst, table, gateway }) =>
      gateway?.startsWith('fe80:') ? route(dst === 'default' ? '::/0' : dst, '', Number(table ?? 254)) : [],
    ),
    ...rules.flatMap(({ priority, fwmark }) =>
      priority === RETURN_PREFERENCE ? returnRule(Number(fwmark), 'ip6') : [],
    ),
  ];
}

/** The entries of `ip` and `bridge` that are in a namespace. Only their keys and removals mean anything. */
export async function findEntries(commands: Commands, ipv6Routes = false): Promise<Entry[]> {
  const [links, neighbours, routes, rules, macs] = await Promise.all([
    commands.json<Addresses>('ip', 'address', 'show', 'dev', BRIDGE),
    commands.json<{ dst: string }>('ip', 'neighbour', 'show', 'dev', VXLAN, 'nud', 'permanent'),
    commands.json<{ dst: string; table?: string; gateway?: string }>('ip', '-4', '-N', 'route', 'show', 'table', 'all'),
    commands.json<{ priority: number; fwmark?: string }>('ip', '-4', 'rule', 'show'),
    commands.json<{ mac: string; dst?: string; state?: string }>('bridge', 'fdb', 'show', 'dev', VXLAN),
  ]);
  return [
    ...(ipv6Routes ? await findIpv6Routing(commands) : []),
    ...links
      .flatMap((link) => link.addr_info)
      .flatMap(({ local, prefixlen, scope }) => (scope === 'global' ? address(local, prefixlen) : [])),
    ...neighbours.map(({ dst }) => neighbour(dst, '')),
    ...routes.flatMap(({ dst, table, gateway }) =>
      gateway && gateway !== MESH_LINK.outerAddress ? route(dst, '', Number(table ?? 254)) : [],
    ),
    ...rules.flatMap(({ priority, fwmark }) => (priority === RETURN_PREFERENCE ? returnRule(Number(fwmark)) : [])),
    ...macs.flatMap(({ mac, dst, state }) => (dst ? tunnel(mac, dst) : state === 'static' ? bridgePort(mac) : [])),
  ];
}
