// All that we keep in the kernel: a namespace for each overlay that the node is on, and the rules on the host.
import { readdir } from 'node:fs/promises';
import { isIngress } from '../../../model/networks.js';
import type { Runtime } from '../../../runtime/runtime.js';
import { Listeners } from '../../../runtime/signals.js';
import type { Changes, Directory } from '../directory.js';
import type { LocalPath } from './data-path.js';
import { HostRules } from './host-rules.js';
import { NAMESPACE_FOLDER, networkOfNamespace } from './names.js';
import { Namespace, type NamespaceHost } from './namespace.js';

export class Kernel implements NamespaceHost {
  readonly namespacesChanged = new Listeners();
  readonly #namespaces = new Map<string, Namespace>();
  readonly #rules: HostRules;

  constructor(
    readonly runtime: Runtime,
    readonly signal: AbortSignal,
    readonly nodeId: string,
    readonly directory: Directory,
    readonly path: () => LocalPath,
  ) {
    this.#rules = new HostRules(runtime, signal, directory);
  }

  /** Resolves once each change has been tried. What failed is logged, and tried again until it works. */
  async apply({ networks, overlays }: Changes): Promise<void> {
    const work = [...overlays].map(([id, touched]) => this.#namespace(id).sync(touched));
    const concernsHost = [...overlays].some(
      ([id, { members, services }]) =>
        members.size > 0 || (services.size > 0 && isIngress(this.directory.networks.get(id))),
    );
    if (networks || concernsHost) work.push(this.#rules.sync());
    if (networks) work.push(this.#removeUnwanted());
    await Promise.allSettled(work);
  }

  /** Resolves once a network can take containers, or rejects with the reason why it cannot. */
  async ready(networkId: string): Promise<void> {
    await Promise.all([this.#namespace(networkId).sync(), this.#rules.sync()]);
  }

  /** Reads the kernel again, one namespace at a time, and puts right whatever has been changed. */
  async repair(): Promise<void> {
    await Promise.allSettled([this.#rules.repair(), this.#removeUnwanted()]);
    for (const namespace of [...this.#namespaces.values()]) await namespace.repair().catch(() => {});
  }

  identityOf(networkId: string): string | undefined {
    return this.#namespaces.get(networkId)?.identity;
  }

  async idle(): Promise<void> {
    await Promise.all([this.#rules, ...this.#namespaces.values()].map((part) => part.idle()));
  }

  guarded(): Promise<void> {
    return this.#rules.sync();
  }

  namespaceChanged(namespace: Namespace): void {
    if (namespace.closed) this.#namespaces.delete(namespace.networkId);
    this.namespacesChanged.emit();
  }

  #namespace(networkId: string): Namespace {
    const namespace = this.#namespaces.get(networkId) ?? new Namespace(this, networkId);
    this.#namespaces.set(networkId, namespace);
    return namespace;
  }

  async #removeUnwanted(): Promise<void> {
    if (!this.directory.known) return;
    const pinned = (await readdir(NAMESPACE_FOLDER).catch(() => [])).flatMap((name) => networkOfNamespace(name) ?? []);
    const unwanted = [...new Set([...pinned, ...this.#namespaces.keys()])].filter(
      (id) => !this.directory.overlays.has(id),
    );
    await Promise.allSettled(unwanted.map((id) => this.#namespace(id).sync()));
  }
}
