// What a namespace should hold, what it does hold, and the commands that lead from one to the other.
import type { Tool } from './commands.js';

export interface Entry {
  /** Entries with one key cannot be in the kernel together. */
  readonly key: string;
  readonly tool: Tool;
  /** For `ip` and `bridge` it also replaces an entry of the same key, unless `once` says that it cannot be repeated. */
  readonly add: string;
  readonly remove: string;
  readonly once?: boolean;
  /** Others refer to it, so it is added before them and removed after them. */
  readonly base?: boolean;
}

export interface Steps {
  readonly added: readonly Entry[];
  readonly removed: readonly Entry[];
}

export class DesiredEntries {
  readonly #groups = new Map<string, readonly Entry[]>();
  /** By key, then by group. Several groups may ask for one entry, and the first of them decides. */
  readonly #wanted = new Map<string, Map<string, Entry>>();
  readonly #applied = new Map<string, Entry>();
  readonly #dirty = new Set<string>();

  /** Replaces all that a group, such as one task, asks for. */
  set(group: string, entries: readonly Entry[]): void {
    for (const { key } of this.#groups.get(group) ?? []) {
      const claims = this.#wanted.get(key);
      if (claims?.delete(group) && claims.size === 0) this.#wanted.delete(key);
      this.#dirty.add(key);
    }
    for (const entry of entries) {
      this.#wanted.set(entry.key, (this.#wanted.get(entry.key) ?? new Map()).set(group, entry));
      this.#dirty.add(entry.key);
    }
    if (entries.length > 0) this.#groups.set(group, entries);
    else this.#groups.delete(group);
  }

  /** What has changed since the last call. It then counts as applied. */
  takeChanges(): Steps {
    const added: Entry[] = [];
    const removed: Entry[] = [];
    for (const key of this.#dirty) {
      const before = this.#applied.get(key);
      const [after] = this.#wanted.get(key)?.values() ?? [];
      if (before?.add === after?.add) continue;
      if (before && (!after || before.tool === 'nft')) removed.push(before);
      if (after) added.push(after);
      if (after) this.#applied.set(key, after);
      else this.#applied.delete(key);
    }
    this.#dirty.clear();
    return { added, removed };
  }

  /** Everything, for an empty nftables table and links on which `found` is what there is. */
  takeAll(found: readonly Entry[]): Steps {
    this.takeChanges();
    const present = new Set(found.map(({ key }) => key));
    return {
      added: [...this.#applied.values()].filter(({ key, once }) => !(once && present.has(key))),
      removed: found.filter(({ key }) => !this.#applied.has(key)),
    };
  }
}

export function linesOf(entries: readonly Entry[], tool: Tool, verb: 'add' | 'remove'): string[] {
  return entries.filter((entry) => entry.tool === tool).map((entry) => entry[verb]);
}

/** One transaction. */
export function nftLines({ added, removed }: Steps): string[] {
  const part = (entries: readonly Entry[], base: boolean, verb: 'add' | 'remove'): string[] =>
    linesOf(
      entries.filter((entry) => !!entry.base === base),
      'nft',
      verb,
    );
  return [
    ...part(added, true, 'add'),
    ...part(removed, false, 'remove'),
    ...part(added, false, 'add'),
    ...part(removed, true, 'remove'),
  ];
}
