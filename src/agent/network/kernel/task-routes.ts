// Routing rules inside a task's container that send its replies back through the routing mesh.
import { cidrOf, familyOf, formatIp, formatSubnet, parseIp } from '../../../model/ip.js';
import { Commands } from './commands.js';
import { BRIDGE, MESH_LINK, numberOf } from './names.js';
import type { Rule } from './sandbox.js';

/** Out of the way of what a container's own tools would choose. */
const TABLE_ID = 21_364;
const [FROM_ADDRESS, CONNECTED, FROM_PORT] = [31_000, 31_001, 31_002];

const replyRoute = (gateway: string): string => `route replace default via ${gateway} table ${TABLE_ID}`;
const replyRule = (address: string): string => `from ${address} lookup ${TABLE_ID}`;

/** All that a new container needs for TCP, as lines for `ip`. */
export function firstReplyRoutes(address: string, gateway: string): string[] {
  return [replyRoute(gateway), `rule add pref ${FROM_ADDRESS} ${replyRule(address)}`];
}

/**
 * A wildcard UDP socket has no source address until a route gives it one, so its replies are known by their port.
 * Connected routes come before that rule, so that its answers on other networks stay there.
 */
export async function routeRepliesThroughMesh(
  sandbox: string,
  address: string,
  gateway: string,
  udpPorts: readonly number[],
  known?: readonly Rule[],
): Promise<void> {
  const inside = new Commands(sandbox);
  const family = familyOf(address);
  const rules = known ?? (await inside.json<Rule>('ip', `-${family}`, 'rule', 'show'));
  const unless = (preference: number, rule: string, port?: number): string[] =>
    rules.some(({ priority, sport }) => priority === preference && sport === port)
      ? []
      : [`rule add pref ${preference} ${rule}`];
  await inside.batch(family === 4 ? 'ip' : 'ip6', [
    replyRoute(gateway),
    ...unless(FROM_ADDRESS, replyRule(address)),
    ...(udpPorts.length > 0 ? unless(CONNECTED, 'lookup main suppress_prefixlength 0') : []),
    ...[...new Set(udpPorts)].flatMap((port) => unless(FROM_PORT, `ipproto 17 sport ${port} lookup ${TABLE_ID}`, port)),
  ]);
}

/** A table of its own, since the directory cannot tell what it holds, and so cannot rebuild it. */
const LOOKALIKES = 'ip starling_lookalikes';

/**
 * A task cannot answer a client that has one of the task's own addresses, or a broadcast address of its networks.
 * Nor over UDP one from any of its subnets, by the rule above. Those clients alone are given the mesh's address.
 * `own` has all of the task's addresses, each with its prefix length.
 */
export async function disguiseLookalikes(ingress: Commands, address: string, own: readonly string[]): Promise<void> {
  const rules = [...new Set(own)].flatMap((text) => {
    const [local = '', prefix] = text.split('/');
    const ip = parseIp(local);
    if (!ip) return [];
    const cidr = cidrOf(ip, Number(prefix));
    const unanswerable = new Set([ip.value, cidr.first, cidr.last].map((value) => formatIp({ family: 4, value })));
    return [`ip saddr { ${[...unanswerable].join(', ')} }`, `meta l4proto udp ip saddr ${formatSubnet(cidr)}`];
  });
  const chain = `task_${numberOf(address)}`;
  await ingress.batch('nft', [
    `add table ${LOOKALIKES}`,
    `add map ${LOOKALIKES} tasks { type ipv4_addr : verdict; }`,
    `add chain ${LOOKALIKES} source { type nat hook postrouting priority 90; }`,
    `flush chain ${LOOKALIKES} source`,
    `add rule ${LOOKALIKES} source oifname "${BRIDGE}" ip daddr vmap @tasks`,
    // The next task at this address takes the chain over.
    `add chain ${LOOKALIKES} ${chain}`,
    `flush chain ${LOOKALIKES} ${chain}`,
    ...rules.map((match) => `add rule ${LOOKALIKES} ${chain} ${match} snat to ${MESH_LINK.outerAddress}`),
    `add element ${LOOKALIKES} tasks { ${address} : jump ${chain} }`,
  ]);
}
