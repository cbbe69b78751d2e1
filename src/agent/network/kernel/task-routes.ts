// Routing rules inside a task's container that send its replies back through the routing mesh.
import { Commands } from './commands.js';

/** Out of the way of what a container's own tools would choose. */
const TABLE_ID = 21_364;
const [FROM_ADDRESS, CONNECTED, FROM_PORT] = [31_000, 31_001, 31_002];

/**
 * A wildcard UDP socket has no source address until a route gives it one, so its replies are known by their port.
 * Connected routes come before that rule, so that its answers on other networks stay there.
 */
export async function routeRepliesThroughMesh(
  sandbox: string,
  address: string,
  gateway: string,
  udpPorts: readonly number[],
): Promise<void> {
  const inside = new Commands(sandbox);
  const rules = await inside.json<{ priority: number; sport?: number }>('ip', '-4', 'rule', 'show');
  const unless = (preference: number, rule: string, port?: number): string[] =>
    rules.some(({ priority, sport }) => priority === preference && sport === port)
      ? []
      : [`rule add pref ${preference} ${rule}`];
  await inside.batch('ip', [
    `route replace default via ${gateway} table ${TABLE_ID}`,
    ...unless(FROM_ADDRESS, `from ${address} lookup ${TABLE_ID}`),
    ...(udpPorts.length > 0 ? unless(CONNECTED, 'lookup main suppress_prefixlength 0') : []),
    ...[...new Set(udpPorts)].flatMap((port) => unless(FROM_PORT, `ipproto 17 sport ${port} lookup ${TABLE_ID}`, port)),
  ]);
}
