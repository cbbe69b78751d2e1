// Finds the published ports on which a program of the host listens. The mesh leaves those to it.
import { formatIp, parseIp } from '../../../model/ip.js';
import type { HeldPort } from '../../../model/ports.js';
import { onHost } from './commands.js';

/** Reads the output of `ss`. The rest of loopback is never the mesh's, so a listener there is no clash. */
export function parseListeners(listing: string): HeldPort[] {
  return listing.split('\n').flatMap((line) => {
    const [, protocol, host = '', number, users = ''] =
      /^(tcp|udp)\s+\S+\s+\d+\s+\d+\s+(\S+):(\d+)\s(.*)/.exec(line) ?? [];
    if (!protocol) return [];
    const bare = host.replace(/%.*|[[\]]/g, '').replace(/^::ffff:(?=\d+\.)/, '');
    const ip = parseIp(bare === '*' ? '::' : bare);
    if (!ip) return [];
    const address = ip.value === 0n ? '' : formatIp(ip);
    if (address === '::1' || (address.startsWith('127.') && address !== '127.0.0.1')) return [];
    const programs = [...users.matchAll(/\("(.*?)",pid=/g)].map(([, name = '']) => name.replace(/[^\w .:-]/g, '?'));
    // An Engine in swarm mode listens on its own mesh's ports only to reserve them.
    if (programs.length > 0 && programs.every((name) => name === 'dockerd')) return [];
    return { port: `${number}/${protocol}`, address, program: programs.sort()[0] ?? '' };
  });
}

const idOf = ({ port, address }: HeldPort): string => `${port} ${address}`;

export async function listeners(ports: ReadonlySet<string>, ...options: string[]): Promise<HeldPort[]> {
  const listing = await onHost.run(['ss', '--no-header', '--listening', '--numeric', '--tcp', '--udp', ...options]);
  return parseListeners(listing).filter(({ port }) => ports.has(port));
}

export class HeldPorts {
  #held = new Map<string, HeldPort>();
  #lastSeen = new Map<string, HeldPort>();
  #lastListing = '';
  #ports: ReadonlySet<string> = new Set();

  constructor(private readonly find = listeners) {}

  get all(): HeldPort[] {
    return [...this.#held.values()].sort((a, b) => (idOf(a) < idOf(b) ? -1 : 1));
  }

  /** Looks only if a port is new. */
  async publish(ports: ReadonlySet<string>): Promise<void> {
    const added = new Set([...ports].filter((port) => !this.#ports.has(port)));
    for (const [id, { port }] of this.#held) if (!ports.has(port)) this.#held.delete(id);
    for (const [id, held] of added.size > 0 ? await this.#look(ports) : []) {
      if (added.has(held.port)) this.#held.set(id, held);
    }
    this.#ports = ports;
  }

  /** A port changes hands when two looks agree: a program may be restarting, or a client's socket passing by. */
  async review(): Promise<void> {
    const before = this.#lastSeen;
    const seen = await this.#look(this.#ports);
    for (const [id, held] of seen) if (before.has(id)) this.#held.set(id, held);
    for (const id of this.#held.keys()) if (!seen.has(id) && !before.has(id)) this.#held.delete(id);
  }

  /** Naming programs reads every process's files, so it is done only when the listeners are others. */
  async #look(ports: ReadonlySet<string>): Promise<Map<string, HeldPort>> {
    const listing = (await this.find(ports)).map(idOf).sort().join();
    if (listing !== this.#lastListing) {
      const named = listing ? await this.find(ports, '--processes') : [];
      this.#lastSeen = new Map(named.map((held) => [idOf(held), held]));
      this.#lastListing = listing;
    }
    return this.#lastSeen;
  }
}
