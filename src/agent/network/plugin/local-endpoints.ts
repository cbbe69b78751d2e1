// The endpoints that our driver has made. They are kept under /run, and last as long as their devices can.
import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { readFile, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { errnoOf } from '../../../api/errors.js';
import type { Runtime } from '../../../runtime/runtime.js';
import { Listeners } from '../../../runtime/signals.js';
import { Reconciler } from '../reconciler.js';

const FORMAT = 1;

export interface LocalEndpoint {
  /** The Engine's. */
  readonly id: string;
  readonly engineNetworkId: string;
  /** The cluster's. */
  readonly networkId: string;
  /** The task that holds the addresses. */
  readonly taskId: string;
  /** The task is only an attachment, made for a plain container. */
  readonly attached: boolean;
  readonly addresses: readonly string[];
  /** Names are searched for on a container's networks in this order. */
  readonly order: number;
  /** Set if the container asks us for names. Others are then the host's to resolve, refused, or unknown. */
  readonly resolver?: 'host' | 'refuse' | 'none';
  /** A task whose Engine would not pass its queries on, so they are redirected as a plain container's are. */
  readonly redirected?: boolean;
  /** The IPv4 address with its prefix length, if the Engine was not told of it. */
  readonly unlisted?: string;
  /** The container's /etc/hosts, if we corrected this endpoint's line in it. */
  readonly hostsFile?: string;
  /** The file that stands for the container's network namespace, once it has joined. */
  readonly sandbox?: string;
}

/** Whether we may have to listen for its queries inside the container. */
export const isRedirected = ({ attached, redirected }: LocalEndpoint): boolean => attached || redirected === true;

export class LocalEndpoints {
  readonly changed = new Listeners();
  readonly #endpoints = new Map<string, LocalEndpoint>();
  readonly #saving: Reconciler;

  constructor(
    runtime: Runtime,
    signal: AbortSignal,
    private readonly path: string,
  ) {
    this.#saving = new Reconciler(runtime, signal, `write ${path}`, () => this.#save());
  }

  async load(): Promise<void> {
    const text = await readFile(this.path, 'utf8').catch((error: unknown) => {
      if (errnoOf(error) !== 'ENOENT') throw error;
    });
    if (text === undefined) return;
    const { format, endpoints } = JSON.parse(text) as { format: number; endpoints: LocalEndpoint[] };
    if (format !== FORMAT) throw new Error(`${this.path} has format ${format}, and this swarmd reads ${FORMAT}`);
    for (const endpoint of endpoints) this.#endpoints.set(endpoint.id, endpoint);
  }

  get(id: string): LocalEndpoint | undefined {
    return this.#endpoints.get(id);
  }

  all(): LocalEndpoint[] {
    return [...this.#endpoints.values()];
  }

  put(endpoint: LocalEndpoint): Promise<void> {
    this.#endpoints.set(endpoint.id, endpoint);
    this.changed.emit();
    return this.#saving.request();
  }

  delete(id: string): Promise<void> {
    this.#endpoints.delete(id);
    this.changed.emit();
    return this.#saving.request();
  }

  idle(): Promise<void> {
    return this.#saving.idle();
  }

  /** Not synced: a power cut takes the devices too. /run is in memory, so a write costs less than a thread's help. */
  async #save(): Promise<void> {
    if (this.#endpoints.size === 0) return rm(this.path, { force: true });
    mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 });
    writeFileSync(`${this.path}.tmp`, JSON.stringify({ format: FORMAT, endpoints: this.all() }));
    renameSync(`${this.path}.tmp`, this.path);
  }
}
