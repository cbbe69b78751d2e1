// With its nftables backend, Docker 29 leaves forwarding and its firewall to the administrator, and has no
// DOCKER-USER. Neither is ours to override, so we say what stands in the routing mesh's way.
import { readFile } from 'node:fs/promises';
import { isIngress } from '../../../model/networks.js';
import type { Runtime } from '../../../runtime/runtime.js';
import type { Directory } from '../directory.js';
import { onHost } from './commands.js';
import { MESH_LINK } from './names.js';

interface Chain {
  readonly family: string;
  readonly table: string;
  readonly name: string;
  readonly hook?: string;
  readonly policy?: string;
}

const LINK = MESH_LINK.outer;
const LETS_MESH_THROUGH = new RegExp(`\\b${LINK}\\b|ct status dnat.* accept`);

async function obstacles(): Promise<string[]> {
  const found: string[] = [];
  if ((await readFile('/proc/sys/net/ipv4/ip_forward', 'utf8')).trim() === '0') {
    found.push('IP forwarding is off: set the sysctl net.ipv4.ip_forward=1');
  }
  const listed: { nftables: { chain?: Chain }[] } = JSON.parse(await onHost.run(['nft', '--json', 'list chains']));
  for (const { family, table, name, hook, policy } of listed.nftables.flatMap(({ chain }) => chain ?? [])) {
    if (hook !== 'forward' || policy !== 'drop' || !['ip', 'inet'].includes(family)) continue;
    // This one is iptables', where host-rules.ts adds the accepts.
    if (`${family} ${table} ${name}` === 'ip filter FORWARD') continue;
    if (LETS_MESH_THROUGH.test(await onHost.run(['nft', 'list', 'table', family, table]))) continue;
    found.push(
      `the nftables chain "${family} ${table} ${name}" drops forwarded packets: add the rules "iifname ${LINK} accept" and "oifname ${LINK} accept" to it`,
    );
  }
  return found;
}

/** Logs each obstacle once, and again if it comes back. */
export class ForwardingCheck {
  #known: readonly string[] = [];

  async run({ runtime, directory }: { readonly runtime: Runtime; readonly directory: Directory }): Promise<void> {
    if (![...directory.overlays.values()].some(({ network }) => isIngress(network))) return;
    const found = await obstacles().catch(() => this.#known);
    for (const obstacle of found.filter((each) => !this.#known.includes(each))) {
      runtime.log.warn(`other hosts may not reach the ports that the routing mesh publishes here, because ${obstacle}`);
    }
    this.#known = found;
  }
}
