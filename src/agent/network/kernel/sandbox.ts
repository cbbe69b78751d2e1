// What is in a container's network namespace.
import { Commands } from './commands.js';

export interface Link {
  readonly ifname: string;
  /** Its MAC. */
  readonly address?: string;
  readonly addr_info: readonly { readonly family: string; readonly local: string; readonly prefixlen: number }[];
}

export interface Rule {
  readonly priority: number;
  readonly sport?: number;
}

export interface Inside {
  readonly links: readonly Link[];
  /** The IPv4 ones. */
  readonly rules: readonly Rule[];
}

/** The same process can make some changes first. */
export async function lookInside(sandbox: string, changes: readonly string[] = []): Promise<Inside> {
  const script = [...changes, 'address show', 'rule show', ''].join('\n');
  const printed = await new Commands(sandbox).run(['ip', '-json', '-batch', '-'], script);
  const [links = '[]', rules = '[]'] = printed.split('\n').filter(Boolean);
  return { links: JSON.parse(links), rules: JSON.parse(rules) };
}

/** The IPv4 ones, each with its prefix length. */
export function addressesOf(links: readonly Link[]): string[] {
  return links
    .flatMap((link) => link.addr_info)
    .flatMap(({ family, local, prefixlen }) => (family === 'inet' ? `${local}/${prefixlen}` : []));
}
