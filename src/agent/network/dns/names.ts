// Keeps the name server told of the records, of where to listen, and of who may ask what.

import { nameOf } from '../../../api/objects.js';
import { isIngress } from '../../../model/networks.js';
import type { Runtime } from '../../../runtime/runtime.js';
import { onAbort } from '../../../runtime/signals.js';
import type { Changes, Directory, OverlayView } from '../directory.js';
import { Commands } from '../kernel/commands.js';
import { namespaceIdentity } from '../kernel/devices.js';
import type { Kernel } from '../kernel/kernel.js';
import { DROP_TABLE, namespacePath, TABLE } from '../kernel/names.js';
import { isRedirected, type LocalEndpoint, type LocalEndpoints } from '../plugin/local-endpoints.js';
import { Reconciler } from '../reconciler.js';
import { type Connection, NameServerProcess, type Watcher } from './connection.js';
import {
  type Asker,
  BYPASS_ADDRESS,
  ENGINE_RESOLVER,
  type OwnService,
  type Place,
  PROTOCOL_VERSION,
  REDIRECT_PORT,
  type Reply,
  type ZoneUpdate,
} from './protocol.js';
import { nameRecords } from './records.js';

/** Comes just before the Engine's own rule, which leads to its resolver. */
const REDIRECT = `table ${TABLE} {
  chain names {
    type nat hook output priority -101
    ip daddr ${ENGINE_RESOLVER} ip saddr != ${BYPASS_ADDRESS} meta l4proto { tcp, udp } th dport 53 dnat ip to ${ENGINE_RESOLVER}:${REDIRECT_PORT}
  }
}`;

const NO_FAILURES: Pick<Reply, 'failures'> = { failures: {} };

export class Names {
  /** Says what the name server is to answer to probes. */
  watcher: Watcher | undefined;
  /** Tasks that no check holds back. They are out only for a moment, and must not take themselves for their service. */
  readonly unchecked = new Set<string>();
  readonly #process: NameServerProcess;
  readonly #reconciler: Reconciler;
  #connection: Connection | undefined;
  /** What this connection has been told, and what has changed since. */
  readonly #told = new Map<string, { view: OverlayView; services: Set<string>; tasks: Set<string> }>();
  #toldAskers = '';
  /** The zones and places of the last instruction, if it found a socket in each. */
  #listening = '';
  /** The sandboxes of plain containers whose queries are redirected, with their namespaces' identities. */
  readonly #redirected = new Map<string, string | undefined>();

  constructor(
    private readonly runtime: Runtime,
    signal: AbortSignal,
    private readonly directory: Directory,
    private readonly kernel: Kernel,
    private readonly endpoints: LocalEndpoints,
  ) {
    this.#process = new NameServerProcess(runtime);
    this.#reconciler = new Reconciler(runtime, signal, "serve the cluster's names", () => this.#reconcile());
    kernel.namespacesChanged.add(() => void this.sync(), signal);
    onAbort(signal, () => void this.idle().then(() => this.#connection?.close()));
  }

  /** An earlier swarmd may have redirected these. One that has left its networks since must get its resolver back. */
  inheritRedirects(): void {
    for (const { sandbox } of this.endpoints.all().filter(isRedirected)) {
      if (sandbox) this.#redirected.set(sandbox, undefined);
    }
  }

  sync(changes?: Changes): Promise<void> {
    for (const [id, { services, tasks }] of changes?.overlays ?? []) {
      const told = this.#told.get(id);
      for (const serviceId of services) told?.services.add(serviceId);
      for (const taskId of tasks) told?.tasks.add(taskId);
    }
    return this.#reconciler.request();
  }

  /** What the watcher says has changed. */
  brief(): void {
    this.#connection?.brief();
  }

  idle(): Promise<void> {
    return this.#reconciler.idle();
  }

  async #reconcile(): Promise<void> {
    if (!this.directory.known && !this.directory.restored) return;
    // Ingress counts even while it is idle, or the host's first task on an overlay would wait for Node to start.
    const isNeeded = (): boolean => this.directory.networks.size > 0;
    const views = (): OverlayView[] => [...this.directory.overlays.values()].filter((view) => !isIngress(view.network));
    if (!this.#connection || this.#connection.closed) {
      this.#told.clear();
      this.#toldAskers = '';
      const connection = await this.#process.connect(isNeeded(), this.watcher, () => {
        if (this.#connection === connection) void this.sync();
      });
      this.#connection = connection;
    }
    const sandboxes = this.#sandboxes();
    const places = await this.#places(views(), sandboxes);
    await this.#undoRedirects(places);
    const connection = this.#connection;
    if (!connection) return;
    const askers = [...sandboxes].map(([sandbox, endpoints]) => this.#askerOf(sandbox, endpoints));
    const text = JSON.stringify(askers);
    const zoneIds = views().map(({ network }) => network.id);
    const instruction = { version: PROTOCOL_VERSION, zones: this.#zoneUpdates(views()), zoneIds, places };
    const where = JSON.stringify([zoneIds, places]);
    const isNew = instruction.zones.length > 0 || text !== this.#toldAskers || where !== this.#listening;
    const { failures } = isNew
      ? await connection.send(text === this.#toldAskers ? instruction : { ...instruction, askers })
      : NO_FAILURES;
    if (!isNew) connection.brief();
    this.#toldAskers = text;
    this.#listening = Object.keys(failures).length === 0 ? where : '';
    if (places.length === 0 && !isNeeded()) {
      this.#connection = undefined;
      connection.close();
    }
    await Promise.all(places.map((place) => place.container && this.#redirect(place, failures[place.id])));
    const failed = places.find(({ id, container }) => !container && failures[id]);
    if (failed) throw new Error(`no socket in ${failed.path}: ${failures[failed.id]}`);
  }

  #zoneUpdates(views: readonly OverlayView[]): ZoneUpdate[] {
    for (const [id, { view }] of this.#told) if (!views.includes(view)) this.#told.delete(id);
    return views.flatMap((view) => {
      const { id } = view.network;
      const told = this.#told.get(id);
      this.#told.set(id, { view, services: new Set(), tasks: new Set() });
      const records = nameRecords(view, told?.services ?? view.services.keys(), told?.tasks ?? view.tasks.keys());
      return told && records.length === 0 ? [] : { id, name: nameOf(view.network), reset: !told, records };
    });
  }

  #sandboxes(): Map<string, LocalEndpoint[]> {
    const sandboxes = new Map<string, LocalEndpoint[]>();
    for (const endpoint of this.endpoints.all()) {
      const { sandbox, networkId } = endpoint;
      if (!sandbox || !this.directory.overlays.has(networkId)) continue;
      sandboxes.set(sandbox, [...(sandboxes.get(sandbox) ?? []), endpoint]);
    }
    return sandboxes;
  }

  #askerOf(sandbox: string, endpoints: readonly LocalEndpoint[]): Asker {
    const networkOf = ({ networkId }: LocalEndpoint) => this.directory.networks.get(networkId);
    const named = endpoints.filter((endpoint) => !isIngress(networkOf(endpoint))).sort((a, b) => a.order - b.order);
    const isolated = endpoints.every((endpoint) => networkOf(endpoint)?.spec?.internal && endpoint.resolver !== 'host');
    const stack = named
      .map(({ networkId, taskId }) => {
        const view = this.directory.overlays.get(networkId);
        return view?.services.get(view.tasks.get(taskId)?.serviceId ?? '')?.stack;
      })
      .find(Boolean);
    const own = this.#ownService(named);
    return {
      sandbox,
      ...(own && { own }),
      ...(stack && { stack }),
      sources: named.flatMap(({ networkId, addresses }) => addresses.map((address) => `${networkId}/${address}`)),
      zones: named.map(({ networkId }) => networkId),
      others: endpoints.some(({ resolver }) => resolver === 'refuse') ? 'refuse' : isolated ? 'none' : 'host',
    };
  }

  /** A health check that calls its service's name could otherwise never pass. */
  #ownService(endpoints: readonly LocalEndpoint[]): OwnService | undefined {
    const waiting = endpoints.flatMap(({ networkId, taskId }) => {
      const view = this.directory.overlays.get(networkId);
      const task = view?.tasks.get(taskId);
      return task?.serviceId && !view?.inRotation(task) && !this.unchecked.has(taskId) ? { networkId, task } : [];
    });
    const addresses = Object.fromEntries(waiting.map(({ networkId, task }) => [networkId, task.addresses]));
    return waiting[0] && { id: waiting[0].task.serviceId, addresses };
  }

  /** A task was created with us as its name server. A plain container was not, so we listen inside it. */
  async #places(views: readonly OverlayView[], sandboxes: Map<string, LocalEndpoint[]>): Promise<Place[]> {
    const plain = [...sandboxes].filter(
      ([, endpoints]) => endpoints.some(isRedirected) && endpoints.every(({ resolver }) => !resolver),
    );
    const places = [
      ...views.map(({ network: { id } }) => ({ id, path: namespacePath(id), container: false })),
      ...plain.map(([sandbox]) => ({ id: sandbox, path: sandbox, container: true })),
    ];
    const found = await Promise.all(
      places.map(async (place) => {
        const known = place.container ? undefined : this.kernel.identityOf(place.id);
        const identity = known ?? (await namespaceIdentity(place.path));
        return identity ? { ...place, identity } : undefined;
      }),
    );
    return found.filter((place) => place !== undefined);
  }

  async #redirect({ id, identity }: Place, failure: string | undefined): Promise<void> {
    if (this.#redirected.get(id) === identity) return;
    try {
      if (failure) throw new Error(failure);
      await new Commands(id).batch('nft', [...DROP_TABLE, REDIRECT]);
      this.#redirected.set(id, identity);
    } catch (err) {
      // A container that has just exited is no news.
      if (await namespaceIdentity(id)) this.runtime.log.warn({ err }, "a container cannot resolve the cluster's names");
    }
  }

  async #undoRedirects(places: readonly Place[]): Promise<void> {
    for (const [sandbox, identity] of this.#redirected) {
      if (places.some((place) => place.id === sandbox && place.identity === (identity ?? place.identity))) continue;
      this.#redirected.delete(sandbox);
      if (await namespaceIdentity(sandbox)) await new Commands(sandbox).batch('nft', DROP_TABLE).catch(() => {});
    }
  }
}
