// All that we keep in the kernel: a namespace for each overlay that the node is on, and the rules on the host.
import { readdir } from 'node:fs/promises';
import { isIngress, NO_WIREGUARD } from '../../../model/networks.js';
import type { Runtime } from '../../../runtime/runtime.js';
import { Listeners } from '../../../runtime/signals.js';
import type { Changes, Directory } from '../directory.js';
import { Commands } from './commands.js';
import type { LocalPath } from './data-path.js';
import { ForwardingCheck } from './forwarding.js';
import { HostRules } from './host-rules.js';
import { KeptCommands } from './kept-commands.js';
import { NAMESPACE_FOLDER, namespacePath, networkOfNamespace } from './names.js';
import { Namespace, type NamespaceHost } from './namespace.js';
import { Tunnel } from './tunnel.js';

export interface KernelOptions {
  /** The TCP ports on which managers listen, here or elsewhere. */
  managerPorts?(): readonly number[];
  readonly keyLifetimeMs?: number | undefined;
}

export class Kernel implements NamespaceHost {
  readonly namespacesChanged = new Listeners();
  /** `labels` would now answer differently. */
  readonly labelsChanged = new Listeners();
  readonly tunnel: Tunnel;
  /** Whether the host had our rules when swarmd started. */
  foundRules = false;
  readonly #namespaces = new Map<string, Namespace>();
  readonly #rules: HostRules;
  readonly #forwarding = new ForwardingCheck();

  constructor(
    readonly runtime: Runtime,
    readonly signal: AbortSignal,
    readonly nodeId: string,
    readonly directory: Directory,
    readonly path: () => LocalPath,
    { managerPorts = () => [], keyLifetimeMs }: KernelOptions = {},
  ) {
    this.tunnel = new Tunnel(this, keyLifetimeMs);
    this.#rules = new HostRules(runtime, signal, directory, { managerPorts, tunnelPort: () => this.tunnel.port });
    for (const part of [this.tunnel, this.#rules]) part.changed.add(() => this.labelsChanged.emit(), signal);
  }

  /** Takes over what an earlier swarmd has left. It needs no leader. */
  async load(): Promise<void> {
    [this.foundRules] = await Promise.all([this.#rules.takeOver(), this.tunnel.load()]);
  }

  /** What the managers are told of this host's networking, as Engine labels. */
  labels(): Record<string, string> {
    return { ...this.tunnel.labels(), ...this.#rules.labels() };
  }

  /** Resolves once each change has been tried. What failed is logged, and tried again until it works. */
  async apply({ networks, overlays }: Changes): Promise<void> {
    const work = [...overlays].map(([id, touched]) => this.#namespace(id).sync(touched));
    const concernsHost = [...overlays].some(
      ([id, { members, services }]) =>
        members.size > 0 || (services.size > 0 && isIngress(this.directory.networks.get(id))),
    );
    if (networks || concernsHost) work.push(this.#rules.sync());
    // The tunnel goes last, since it takes the VXLAN devices of its networks with it.
    if (networks) work.push(this.#removeUnwanted().then(() => this.tunnel.sync()));
    else if (concernsHost) work.push(this.tunnel.sync());
    await Promise.allSettled(work);
    if (networks) void this.#forwarding.run(this);
  }

  /** Resolves once a network can take containers, or rejects with the reason why it cannot. */
  async ready(networkId: string): Promise<void> {
    await Promise.all([this.#namespace(networkId).sync(), this.#rules.sync()]);
  }

  /** Reads the kernel again, one namespace at a time, and puts right whatever has been changed. */
  async repair(): Promise<void> {
    await Promise.allSettled([this.#rules.repair(), this.tunnel.repair(), this.#removeUnwanted()]);
    for (const namespace of [...this.#namespaces.values()]) await namespace.repair().catch(() => {});
    await this.#forwarding.run(this);
  }

  /** For a network that is ready. */
  commandsIn(networkId: string): KeptCommands {
    return this.#namespaces.get(networkId)?.commands ?? new KeptCommands(namespacePath(networkId));
  }

  /** It rejects if the device is gone already. */
  removeDevice(networkId: string, device: string): Promise<void> {
    const commands = this.#namespaces.get(networkId)?.removals ?? new Commands(namespacePath(networkId));
    return commands.batch('ip', [`link del ${device}`]);
  }

  identityOf(networkId: string): string | undefined {
    return this.#namespaces.get(networkId)?.identity;
  }

  async idle(): Promise<void> {
    await Promise.all([this.#rules, this.tunnel, ...this.#namespaces.values()].map((part) => part.idle()));
  }

  guarded(): Promise<void> {
    return this.#rules.sync();
  }

  async encrypted(): Promise<void> {
    if (!this.tunnel.available) throw new Error(`it is encrypted, and ${NO_WIREGUARD}`);
    await this.tunnel.sync();
  }

  namespaceChanged(namespace: Namespace): void {
    // The link to the mesh comes with that namespace.
    if (isIngress(this.directory.networks.get(namespace.networkId))) void this.#rules.sync();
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
