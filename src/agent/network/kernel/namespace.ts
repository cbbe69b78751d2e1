// Keeps one network's namespace as its records say, and removes it when the node leaves the network.
import { equal } from '../../../api/equal.js';
import { nameOf } from '../../../api/objects.js';
import { isIngress } from '../../../model/networks.js';
import type { Runtime } from '../../../runtime/runtime.js';
import { childController } from '../../../runtime/signals.js';
import type { Directory, OverlayView, Touched } from '../directory.js';
import { Reconciler } from '../reconciler.js';
import { Commands } from './commands.js';
import type { LocalPath } from './data-path.js';
import { linesOf, nftLines, type Steps } from './desired-entries.js';
import { ensureDevices, isTunnelled, namespaceIdentity, removeNamespace, type Shape } from './devices.js';
import { findEntries } from './entries.js';
import { Flows } from './flows.js';
import { KeptCommands } from './kept-commands.js';
import { layoutOf } from './layouts.js';
import { hasIpv6 } from './mesh-layout.js';
import { DROP_TABLE, ipv4Of, macOf, namespacePath } from './names.js';
import { Plan } from './plan.js';

export interface NamespaceHost {
  readonly runtime: Runtime;
  readonly signal: AbortSignal;
  readonly nodeId: string;
  readonly directory: Directory;
  path(): LocalPath;
  /** Resolves once the host drops VXLAN packets from hosts outside the cluster. */
  guarded(): Promise<void>;
  /** Resolves once the tunnel can take an encrypted network. */
  encrypted(): Promise<void>;
  /** A namespace has been made anew, or removed. */
  namespaceChanged(namespace: Namespace): void;
}

export class Namespace {
  /** Set while the namespace stands. */
  identity: string | undefined;
  /** For changes to a namespace that stands. */
  readonly commands: KeptCommands;
  /** The kernel takes its time over removing a device, so that has a line of its own. */
  readonly removals: KeptCommands;
  readonly #balanced: Flows;
  readonly #life: AbortController;
  readonly #reconciler: Reconciler;
  readonly #flows: Reconciler;
  #plan: Plan | undefined;
  /** What the devices were made for. Undefined when the kernel must be read again. */
  #built: Shape | undefined;
  #departed = new Set<string>();

  constructor(
    private readonly host: NamespaceHost,
    readonly networkId: string,
  ) {
    const network = host.directory.networks.get(networkId);
    const name = network ? nameOf(network) : networkId;
    this.commands = new KeptCommands(namespacePath(networkId));
    this.removals = new KeptCommands(namespacePath(networkId));
    this.#balanced = new Flows(this.commands);
    this.#life = childController(host.signal);
    const { signal } = this.#life;
    this.#reconciler = new Reconciler(host.runtime, signal, `set up network ${name}`, () => this.#reconcile());
    this.#flows = new Reconciler(host.runtime, signal, `end old flows on network ${name}`, () => this.#endFlows());
  }

  get closed(): boolean {
    return this.#life.signal.aborted;
  }

  /** Resolves once the kernel holds all that the directory does now. */
  sync(touched?: Touched): Promise<void> {
    const current = this.#plan?.view === this.host.directory.overlays.get(this.networkId);
    if (touched && current) this.#plan?.update(touched);
    const done = this.#reconciler.request();
    if (touched?.departed.length) {
      for (const address of touched.departed) this.#departed.add(address);
      void done.then(
        () => void this.#flows.request(),
        () => {},
      );
    }
    return done;
  }

  /** Like `sync`, but trusts nothing that was done before. */
  repair(): Promise<void> {
    return this.#reconciler.idle().then(() => {
      this.#built = undefined;
      return this.#reconciler.request();
    });
  }

  async idle(): Promise<void> {
    await Promise.all([this.#reconciler.idle(), this.#flows.idle()]);
  }

  async #reconcile(): Promise<void> {
    const view = this.host.directory.overlays.get(this.networkId);
    if (!view) return this.#remove();
    const shape = this.#shapeOf(view);
    if (this.#plan?.view === view && this.#built && sameShape(this.#built, shape)) {
      try {
        return await apply(this.commands, this.#plan.desired.takeChanges());
      } catch (err) {
        this.host.runtime.log.debug({ err, network: this.networkId }, 'a change failed, so the network is rebuilt');
      }
    }
    await this.#build(view, shape);
  }

  #shapeOf({ network, members }: OverlayView): Shape {
    const { nodeId, directory } = this.host;
    const path = this.host.path();
    const address = ipv4Of(members.get(nodeId)?.addresses ?? []);
    if (!address) throw new Error('this node has no IPv4 address on it');
    return { network, path, port: directory.dataPathPort, mac: macOf(address) };
  }

  async #build(view: OverlayView, shape: Shape): Promise<void> {
    const { nodeId } = this.host;
    this.#built = undefined;
    await this.#letGo();
    await this.host.guarded();
    if (isTunnelled(shape.network, shape.path)) await this.host.encrypted();
    const ipv6Mesh = isIngress(view.network) && hasIpv6(view.network);
    const found = (await ensureDevices(shape)) ? [] : await findEntries(this.commands, ipv6Mesh);
    const plan = new Plan(view, nodeId, layoutOf(view, nodeId));
    this.#plan = plan;
    this.#balanced.forget();
    await apply(new Commands(this.commands.namespace), plan.desired.takeAll(found), [
      ...DROP_TABLE,
      plan.layout.table(),
    ]);
    this.#balanced.forget();
    this.#built = shape;
    const identity = await namespaceIdentity(namespacePath(this.networkId));
    if (identity === this.identity) return;
    this.identity = identity;
    await this.#letGo();
    this.host.namespaceChanged(this);
    // Tasks may have stopped while no agent was listening.
    if (found.length > 0) void this.#flows.request();
  }

  async #letGo(): Promise<void> {
    await Promise.all([this.commands.dismiss(), this.removals.dismiss()]);
  }

  async #remove(): Promise<void> {
    this.#built = undefined;
    this.#plan = undefined;
    this.identity = undefined;
    await this.#letGo();
    await removeNamespace(this.networkId);
    // If the node has joined again meanwhile, a run is already queued.
    if (!this.host.directory.overlays.has(this.networkId)) this.#life.abort();
    this.host.namespaceChanged(this);
  }

  async #endFlows(): Promise<void> {
    const view = this.#plan?.view;
    const departed = this.#departed;
    this.#departed = new Set();
    if (!view || !this.identity) return;
    await this.#balanced.end(view, this.host.nodeId, departed).catch((error: unknown) => {
      if (this.identity) throw error;
    });
  }
}

function sameShape(a: Shape, b: Shape): boolean {
  return a.mac === b.mac && a.port === b.port && equal(a.path, b.path);
}

/** A backend can be reached before it gets traffic, and for as long as it does. */
async function apply(commands: Commands, steps: Steps, table: readonly string[] = []): Promise<void> {
  const links = async (entries: Steps['added'], verb: 'add' | 'remove'): Promise<void> => {
    const tools = ['ip', 'ip6', 'bridge'] as const;
    const runs = tools.map((tool) => commands.batch(tool, linesOf(entries, tool, verb)));
    await Promise.allSettled(runs);
    await Promise.all(runs);
  };
  await links(steps.added, 'add');
  await commands.batch('nft', [...table, ...nftLines(steps)]);
  await links(steps.removed, 'remove');
}
