// Frees the flows that were balanced to a task that has gone.
import { familyOf } from '../../../model/ip.js';
import type { OverlayView } from '../directory.js';
import { Commands } from './commands.js';
import type { KeptCommands } from './kept-commands.js';
import { namespacePath, TABLE } from './names.js';
import { PROXY_TARGETS } from './proxy-targets.js';

const PROTOCOLS = ['udp', 'tcp'] as const;
type Protocol = (typeof PROTOCOLS)[number];

/** It sees the first packet of each flow, and comes before every chain that translates, which skips the rest. */
export const FLOW_COUNTERS = `chain tally {
  type nat hook postrouting priority 80
  ${PROTOCOLS.map((name) => `ct status dnat meta l4proto ${name} counter comment "${name} flows"`).join('\n')}
}`;

/**
 * A busy UDP flow never times out, and would stay with a stopped task for ever. An unanswered SYN would send its
 * repeats there, and for two minutes any new connection from the same port. The proxy of routes would wait
 * on the connections that it keeps open. Gives the protocols that had any flows of these kinds.
 */
export async function endFlows(
  view: OverlayView,
  nodeId: string,
  departed: ReadonlySet<string>,
  protocols: readonly Protocol[] = PROTOCOLS,
): Promise<Set<Protocol>> {
  const commands = new Commands(namespacePath(view.network.id));
  const families = new Set(view.members.get(nodeId)?.addresses.map(familyOf));
  const selections: [Protocol, ...string[]][] = [...families].flatMap((family) => [
    ['udp', '--family', `ipv${family}`],
    ['tcp', '--family', `ipv${family}`, '--state', 'SYN_SENT'],
  ]);
  if ([...view.tasks.values()].some(({ routePort }) => routePort))
    selections.push(['tcp', '--family', 'ipv4', '--orig-dst', PROXY_TARGETS]);
  const found = new Set<Protocol>();
  for (const selection of selections.filter(([protocol]) => protocols.includes(protocol))) {
    const flows = ['conntrack', '--proto', ...selection];
    const listed = await commands.run([...flows, '--dump', '--dst-nat']);
    const backends = new Set([...listed.matchAll(/ src=\S+ .*? src=(\S+)/g)].map((match) => match[1] as string));
    if (backends.size > 0) found.add(selection[0]);
    const live = new Set(backends.size > 0 ? [...view.tasks.values()].flatMap(({ addresses }) => addresses) : []);
    for (const backend of backends) {
      if (live.has(backend) && !departed.has(backend)) continue;
      // It fails if the flows have ended by themselves meanwhile.
      await commands.run([...flows, '--delete', '--reply-src', backend]).catch(() => {});
    }
  }
  return found;
}

/** A look at flows walks the whole host's table. So it is spared where the last found none, and none has begun since. */
export class Flows {
  /** By protocol, the counter before a look that found nothing. */
  #quiet = new Map<Protocol, string>();

  constructor(
    private readonly commands: Pick<KeptCommands, 'listChain'>,
    private readonly look = endFlows,
  ) {}

  /** A table that is written anew counts from nothing. Call this before and after. */
  forget(): void {
    this.#quiet = new Map();
  }

  async end(view: OverlayView, nodeId: string, departed: ReadonlySet<string>): Promise<void> {
    const quiet = this.#quiet;
    const listing = await this.commands.listChain(`${TABLE} tally`);
    const countOf = (protocol: Protocol): string | undefined =>
      new RegExp(`packets (\\d+) .*"${protocol} flows"`).exec(listing)?.[1];
    const unsure = PROTOCOLS.filter((protocol) => !quiet.has(protocol) || quiet.get(protocol) !== countOf(protocol));
    for (const protocol of unsure) quiet.delete(protocol);
    const found = await this.look(view, nodeId, departed, unsure);
    for (const protocol of unsure) {
      const count = countOf(protocol);
      if (count !== undefined && !found.has(protocol)) quiet.set(protocol, count);
    }
  }
}
