// Follows the node's data path address as the host's addresses change.
import { join } from 'node:path';
import { equal } from '../../../api/equal.js';
import { messageOf } from '../../../api/errors.js';
import { familyOf } from '../../../model/ip.js';
import { systemDisk, writeAtomically } from '../../../runtime/disk.js';
import type { Runtime } from '../../../runtime/runtime.js';
import { Listeners } from '../../../runtime/signals.js';
import { Reconciler } from '../reconciler.js';
import { findDataPath, type Interface, type LocalPath, listInterfaces } from './data-path.js';
import { Monitor } from './monitor.js';
import { MESH_LINK } from './names.js';

const FORMAT = 1;

export interface AddressOptions {
  /** Given by a flag: an IP address or an interface's name. By default, the address that reaches a manager. */
  readonly address?: string | undefined;
  /** The address that the node chose for itself when it founded the cluster, or has moved to since. */
  readonly guessedAddress?: string | undefined;
  /** Where to note the address across reboots. */
  readonly folder?: string;
  managers(): readonly string[];
  /** The host has lost an address that no flag gave, and this one takes its place. */
  onMove?(address: string): void;
}

/** Where the address last was on an interface. One that never was is behind NAT, and is not missed. */
export type Seen = Pick<LocalPath, 'address' | 'device'>;

export function parseSeen(text: string): Seen | undefined {
  try {
    const { format, address, device } = JSON.parse(text);
    return format === FORMAT && typeof address === 'string' && typeof device === 'string'
      ? { address, device }
      : undefined;
  } catch {
    return undefined;
  }
}

const holds = (interfaces: readonly Interface[], address: string): boolean =>
  interfaces.some(({ addr_info }) => addr_info.some(({ local }) => local === address));

/** While a lease is being renewed, another interface's address or another family's must not stand in for good. */
export function succeeds(found: LocalPath, old: Seen, interfaces: readonly Interface[]): boolean {
  const sameLink = found.device === old.device || !interfaces.some(({ ifname }) => ifname === old.device);
  return found.local && found.address !== '127.0.0.1' && sameLink && familyOf(found.address) === familyOf(old.address);
}

export class AddressWatch {
  /** `path`, `problem` or `lost` is another. */
  readonly changed = new Listeners();
  /** Any of the host's addresses may have come or gone. */
  readonly addressesChanged = new Listeners();
  path: LocalPath | undefined;
  /** Why there is no path. */
  problem: string | undefined;
  /** Set while the host lacks the address that a flag gave. */
  lost: string | undefined;
  readonly #reconciler: Reconciler;
  readonly #monitor: Monitor;
  #seen: Seen | undefined;

  constructor(
    private readonly runtime: Runtime,
    signal: AbortSignal,
    private readonly options: AddressOptions,
  ) {
    this.#reconciler = new Reconciler(runtime, signal, 'find the data path', () => this.#look());
    this.#monitor = new Monitor(signal, ['ip', '-oneline', 'monitor', 'address', 'route'], (line) => {
      // Each container's veth brings link-local addresses and routes.
      if (!/ inet6? .* scope global|^default /.test(line)) return;
      // The mesh's own link is never the data path.
      if (line.split(/\s+/)[1] !== MESH_LINK.outer) void this.#reconciler.request();
      this.addressesChanged.emit();
    });
  }

  check(): Promise<void> {
    this.#monitor.run(true);
    return this.#reconciler.request().catch(() => {});
  }

  get #file(): string | undefined {
    return this.options.folder && join(this.options.folder, 'data-path.json');
  }

  async #look(): Promise<void> {
    const before = [this.path, this.problem, this.lost];
    if (!this.#seen && this.#file) this.#seen = parseSeen(`${await systemDisk.read(this.#file)}`);
    const interfaces = await listInterfaces();
    const { address } = this.options;
    try {
      this.path = await (address ? findDataPath(address, [], interfaces) : this.#follow(interfaces));
      this.problem = undefined;
    } catch (error) {
      if (!this.path) this.problem = messageOf(error);
    }
    const seen = this.#seen;
    const missed = address && seen && seen.address === this.path?.address && !holds(interfaces, seen.address);
    const lost = missed
      ? `${seen.address} was given as this node's address, and is no longer on ${seen.device}: bring it back, or start swarmd with another --data-path-addr`
      : undefined;
    if (lost && lost !== this.lost) this.runtime.log.warn(`this node takes no overlay task: ${lost}`);
    this.lost = lost;
    if (!equal(before, [this.path, this.problem, this.lost])) this.changed.emit();
    if (this.path?.local) await this.#remember({ address: this.path.address, device: this.path.device });
  }

  /** An address is kept for as long as the host has it, since other nodes send to it. */
  async #follow(interfaces: readonly Interface[]): Promise<LocalPath> {
    const { guessedAddress, onMove } = this.options;
    const kept = this.path?.address ?? guessedAddress;
    if (kept && kept !== '127.0.0.1' && holds(interfaces, kept)) return findDataPath(kept, [], interfaces);
    const found = await findDataPath(undefined, this.options.managers());
    const old = kept ?? this.#seen?.address;
    if (!old || holds(interfaces, old)) return found;
    if (succeeds(found, { address: old, device: this.#seen?.device ?? '' }, interfaces)) {
      this.runtime.log.info({ from: old, to: found.address }, "this node's address has changed");
      onMove?.(found.address);
      return found;
    }
    return this.path ?? (kept ? findDataPath(kept, []) : found);
  }

  async #remember(seen: Seen): Promise<void> {
    if (equal(seen, this.#seen) || seen.address === '127.0.0.1') return;
    this.#seen = seen;
    if (this.#file)
      await writeAtomically(systemDisk, this.#file, Buffer.from(JSON.stringify({ format: FORMAT, ...seen })));
  }
}
