// A node's networking: it follows the leader, programs the kernel, serves names and is the Engine's network driver.

import { rm } from 'node:fs/promises';
import type { Server } from 'node:http';
import type { Dialer } from '../../api/calls.js';
import { messageOf } from '../../api/errors.js';
import { EndpointsMessage } from '../../api/starling.js';
import type { EngineDescription, Network, Task } from '../../api/swarmkit.js';
import type { Engine } from '../../engine/client.js';
import type { EngineEvent, EngineEvents } from '../../engine/events.js';
import {
  DATA_PATH_LABELS,
  DATA_PATH_VERSION,
  ENGINE_DRIVER,
  isIngress,
  isOverlay,
  OVERLAY,
} from '../../model/networks.js';
import { forModule, type Runtime } from '../../runtime/runtime.js';
import { childController, Listeners, onAbort } from '../../runtime/signals.js';
import { supervise } from '../../runtime/supervise.js';
import { sleep } from '../../runtime/waiting.js';
import type { Session } from '../session/session.js';
import { type Changes, Directory } from './directory.js';
import { Names } from './dns/names.js';
import { EngineFacts } from './engine-facts.js';
import { EngineNetworks } from './engine-networks.js';
import { Feed } from './feed.js';
import { GatewayBridge } from './gateway-bridge.js';
import { type AddressOptions, AddressWatch } from './kernel/address-watch.js';
import type { LocalPath } from './kernel/data-path.js';
import { Kernel, type KernelOptions } from './kernel/kernel.js';
import { PROBE_KEYS_FILE, RUN_FOLDER } from './kernel/names.js';
import { whatIsMissing } from './kernel/requirements.js';
import { withManagerFallback } from './manager-fallback.js';
import { MeshTasks } from './mesh-tasks.js';
import type { Parts } from './parts.js';
import { Attachments } from './plugin/attachments.js';
import { Driver } from './plugin/driver.js';
import { isRedirected, LocalEndpoints } from './plugin/local-endpoints.js';
import { servePlugin } from './plugin/server.js';
import { Reconciler } from './reconciler.js';
import { type Rotation, type RoutedTask, routedTasksOf } from './rotation.js';
import { SavedDirectory } from './saved-directory.js';
import type { ContainerNetworking, TaskNetworking } from './task-networking.js';
import { prepareTask } from './task-setup.js';
import { Traffic } from './traffic.js';

/** Legacy iptables and the insides of our namespaces report no changes, so they are looked at now and then. */
const AUDIT_MS = 60_000;
/** The saved directory may be behind, so the leader gets the first word if it is quick. */
const RESTORE_AFTER_MS = 750;
/** For peers to hear that this host is leaving, and for short requests to end. */
const LEAVING_MS = 1000;
/** If the Engine has not gone by then, the stop was called off. */
const STOP_CALLED_OFF_MS = 180_000;

export interface DataPlaneOptions extends AddressOptions, KernelOptions {
  readonly runtime: Runtime;
  readonly nodeId: string;
  /** Where the directory is kept. */
  readonly folder: string;
  readonly engine: Engine;
  readonly events: EngineEvents;
  readonly dial: Dialer;
}

/** It never rejects. A host that cannot carry overlays says why in its description, and runs the other tasks. */
export async function startDataPlane(options: DataPlaneOptions): Promise<DataPlane> {
  const plane = new DataPlane(options);
  await plane.start();
  return plane;
}

const isBalanced = (task: Task): boolean => task.networks.some(({ network }) => isOverlay(network));

export class DataPlane implements TaskNetworking {
  /** `describe` would now answer differently. */
  readonly changed = new Listeners();
  /** Follows each change of the directory, as the kernel does. A stopping task waits for both. */
  alsoApply: (() => Promise<void>) | undefined;
  readonly #life = childController();
  readonly #parts: Parts;
  readonly #driver: Driver;
  readonly #mesh: MeshTasks;
  readonly #attachments: Attachments;
  readonly #tidying: Reconciler;
  readonly #traffic: Traffic;
  readonly #saved: SavedDirectory;
  #leaving: AbortController | undefined;
  #plugin: Server | undefined;
  readonly #address: AddressWatch;
  #problem: string | undefined;
  /** What is left to do about an Engine that may have restarted, or changed while we were down. */
  #engineUnchecked = true;

  constructor(private readonly options: DataPlaneOptions) {
    const { nodeId, engine, events } = options;
    const runtime = forModule(options.runtime, 'network');
    const { signal } = this.#life;
    const directory = new Directory();
    this.#address = new AddressWatch(runtime, signal, options);
    const kernel = new Kernel(runtime, signal, nodeId, directory, () => this.#address.path as LocalPath, options);
    kernel.labelsChanged.add(() => this.changed.emit(), signal);
    this.#address.addressesChanged.add(() => void kernel.guarded(), signal);
    this.#address.changed.add(() => {
      this.#problem = this.#address.problem;
      this.changed.emit();
      if (directory.overlays.size > 0) void kernel.repair();
    }, signal);
    const endpoints = new LocalEndpoints(runtime, signal, `${RUN_FOLDER}/endpoints.json`);
    const names = new Names(runtime, signal, directory, kernel, endpoints);
    const engineNetworks = new EngineNetworks(runtime, signal, engine, directory);
    const engineFacts = new EngineFacts(engine, events, signal);
    const gatewayBridge = new GatewayBridge(runtime, signal, engine);
    const feed = new Feed(runtime, signal, nodeId, directory, (changes, first) => this.#apply(changes, first));
    this.#parts = {
      runtime,
      signal,
      nodeId,
      engine,
      directory,
      feed,
      kernel,
      names,
      endpoints,
      engineNetworks,
      engineFacts,
      gatewayBridge,
    };
    const paths = { directory: `${options.folder}/directory`, keys: PROBE_KEYS_FILE };
    this.#traffic = new Traffic(this.#parts, paths.directory);
    this.#saved = new SavedDirectory(runtime, signal, nodeId, directory, paths);
    this.#attachments = new Attachments(this.#parts);
    this.#mesh = new MeshTasks(this.#parts);
    this.#driver = new Driver(this.#parts, this.#attachments, this.#mesh);
    this.#tidying = new Reconciler(runtime, signal, "check the containers' networks", () => this.#tidy());
    events.events.add((event) => this.#onEngineEvent(event), signal);
    events.connected.add(() => {
      this.#leaving?.abort();
      this.#engineUnchecked = true;
      void this.#tidying.request();
      if (directory.overlays.size > 0) void kernel.repair();
    }, signal);
  }

  get rotation(): Rotation {
    return this.#traffic;
  }

  /** Whether it is this swarmd that programs the host's kernel. */
  get ownsHost(): boolean {
    return this.#plugin !== undefined;
  }

  /** Gives the tasks of a service with routes. Undefined until they are known. */
  routedTasks(): ((serviceId: string) => RoutedTask[]) | undefined {
    const { known, restored, overlays } = this.#parts.directory;
    const ingress = [...overlays.values()].find(({ network }) => isIngress(network));
    return known || restored ? (serviceId) => (ingress ? routedTasksOf(ingress, serviceId) : []) : undefined;
  }

  ingress(): Network | undefined {
    return [...this.#parts.directory.networks.values()].find(isIngress);
  }

  /** The driver's socket comes first: while it is closed, each of the Engine's calls stalls for seconds. */
  async start(): Promise<void> {
    const { engine, endpoints, names, runtime } = this.#parts;
    try {
      const remote =
        'socketPath' in engine.endpoint ? undefined : `the Engine at ${engine.address} is not on a Unix socket`;
      const lack = remote ?? (await whatIsMissing());
      if (lack) throw new Error(lack);
      await endpoints.load();
      await this.#traffic.load();
      names.inheritRedirects();
      this.#plugin = await servePlugin(this.#driver.methods());
      this.#parts.gatewayBridge.watch(this.options.events);
      await this.#parts.kernel.load();
      await this.#address.check();
      void supervise(runtime, 'saved directory', this.#parts.signal, () => this.#restore());
      void supervise(runtime, 'network audit', this.#parts.signal, () => this.#audit());
    } catch (error) {
      this.#problem = messageOf(error);
    }
    if (this.#problem) runtime.log.warn(`overlay networks and the routing mesh are unavailable: ${this.#problem}`);
  }

  /** Run it for the life of each session. */
  readonly follow = async (session: Session): Promise<void> => {
    const { feed, runtime } = this.#parts;
    if (!this.#problem) await withManagerFallback(runtime.clock, this.options, session, (via) => feed.follow(via));
  };

  /** Stock's scheduler then keeps overlay tasks off this node, which could not run them under a stock leader. */
  async describe(engine: EngineDescription): Promise<EngineDescription> {
    const { address, encryption, problem, lost, version } = DATA_PATH_LABELS;
    const ours: readonly string[] = Object.values(DATA_PATH_LABELS);
    const labels = Object.fromEntries(Object.entries(engine.labels).filter(([key]) => !ours.includes(key)));
    const { path } = this.#address;
    if (this.#problem) labels[problem] = this.#problem;
    else if (path) {
      Object.assign(
        labels,
        { [address]: path.address, [version]: `${DATA_PATH_VERSION}` },
        this.#parts.kernel.labels(),
      );
      if (path.wireguard) labels[encryption] = 'wireguard';
      if (this.#address.lost) labels[lost] = this.#address.lost;
    }
    const plugins = engine.plugins.filter(({ type, name }) => type !== 'Network' || name !== OVERLAY);
    return { ...engine, labels, plugins };
  }

  prepare(task: Task, signal: AbortSignal): Promise<ContainerNetworking> {
    return prepareTask(this.#parts, task, this.#problem ?? this.#address.lost, signal);
  }

  unchecked(task: Task): void {
    if (isBalanced(task)) this.#parts.names.unchecked.add(task.id);
  }

  starting(task: Task, containerId: string): void {
    if (isBalanced(task)) this.#driver.containerIds.set(task.id, containerId);
  }

  setReady(task: Task, ready: boolean): void {
    if (isBalanced(task)) this.rotation.setOut(task.id, 'not ready', !ready);
  }

  async started(task: Task, _containerId: string, pid?: number): Promise<void> {
    if (pid) await this.#traffic.own.watch(task.id, pid);
    const { endpoints, names } = this.#parts;
    if (endpoints.all().some((endpoint) => endpoint.taskId === task.id && isRedirected(endpoint))) await names.sync();
    await this.#mesh.join(task);
  }

  /** The Engine is about to stop. Until it is back, this host's tasks get traffic only where there are no others. */
  async leaveRotation(): Promise<void> {
    const { runtime, signal, directory, nodeId } = this.#parts;
    this.#leaving?.abort();
    const leaving = childController(signal);
    this.#leaving = leaving;
    this.#traffic.own.setLeaving(true);
    const timer = runtime.clock.after(STOP_CALLED_OFF_MS, () => leaving.abort());
    onAbort(leaving.signal, () => {
      timer.cancel();
      this.#traffic.own.setLeaving(false);
    });
    if ([...directory.overlays.values()].some((view) => view.hasTasks(nodeId)))
      await sleep(runtime.clock, LEAVING_MS, signal);
  }

  async stopping(task: Task): Promise<void> {
    if (!isBalanced(task) || this.#problem) return;
    this.#traffic.own.end(task.id);
    await this.#parts.feed.withdraw(task.id);
  }

  async released(task: Task): Promise<void> {
    if (isBalanced(task)) this.#traffic.own.end(task.id);
    this.#parts.names.unchecked.delete(task.id);
    this.#driver.containerIds.delete(task.id);
    this.#parts.engineNetworks.release(task.id);
    if (task.networks.some(({ network }) => !isOverlay(network))) void this.#parts.engineNetworks.sweep();
  }

  /** Leaves everything in place, so that traffic flows and names resolve while swarmd is down. */
  async stop(): Promise<void> {
    const { kernel, names, endpoints } = this.#parts;
    this.#plugin?.close();
    this.#plugin?.closeAllConnections();
    await endpoints.idle();
    this.#life.abort();
    await Promise.all([kernel.idle(), names.idle(), this.#saved.flush()]);
  }

  /** Removes all that we made, then stops. Call it once the node's tasks are gone. */
  async leave(): Promise<void> {
    const { directory, engineNetworks, endpoints, runtime, kernel, names } = this.#parts;
    const complain = (error: unknown): void => runtime.log.warn(`some networking may be left: ${messageOf(error)}`);
    if (this.#plugin) {
      await engineNetworks.disconnectAll().catch(complain);
      for (const { id } of endpoints.all()) await this.#driver.delete(id).catch(complain);
      const changes = directory.apply([EndpointsMessage.fromPartial({ complete: true })]);
      this.#saved.save();
      await Promise.all([kernel.apply(changes), names.sync(changes).catch(complain)]);
    }
    await engineNetworks.sweep().catch(complain);
    await this.stop();
    if (this.#plugin) await rm(RUN_FOLDER, { recursive: true, force: true });
  }

  async #restore(): Promise<void> {
    const { runtime, signal, directory, kernel } = this.#parts;
    const saved = await this.#saved.load();
    // The keys are gone after a reboot. Without one, lost rules cost more than a directory that is a moment behind.
    if (saved && (kernel.foundRules || saved.probeKeys.length === 0))
      await sleep(runtime.clock, RESTORE_AFTER_MS, signal);
    if (!saved || signal.aborted || directory.known || this.#problem) return;
    runtime.log.info('no leader has answered yet, so networks are served as they were last known');
    await this.#apply(directory.restore(saved), false);
  }

  async #apply(changes: Changes, first: boolean): Promise<void> {
    const { kernel, names, engineNetworks, directory } = this.#parts;
    this.#traffic.review(changes);
    if (directory.known) this.#saved.save();
    // Containers that could not start for want of a leader are looked for again.
    if (first) this.#engineUnchecked = true;
    const work = [kernel.apply(changes), names.sync(changes), this.alsoApply?.()];
    if (changes.networks) void engineNetworks.sweep();
    if (first) void this.#tidying.request();
    await Promise.allSettled(work);
  }

  #onEngineEvent({ Type, Action, Actor }: EngineEvent): void {
    if (!this.#plugin) return;
    if (Type === 'network' && Action === 'destroy') void this.#parts.engineNetworks.sweep();
    if (Type === 'container' && Action === 'rename') this.#attachments.forgetNames();
    const joined = Type === 'network' && Action === 'connect' && Actor?.Attributes?.type === ENGINE_DRIVER;
    if (joined || Action === 'rename') void this.#tidying.request();
  }

  async #tidy(): Promise<void> {
    const { engineNetworks, feed } = this.#parts;
    const unchecked = this.#engineUnchecked;
    if (unchecked) await engineNetworks.sweep();
    if (!this.#plugin) return;
    if (unchecked) await this.#driver.dropForgotten();
    await this.#attachments.reconcile();
    if (!unchecked || !feed.session) return;
    await this.#attachments.startStranded();
    this.#engineUnchecked = false;
  }

  async #audit(): Promise<void> {
    const { runtime, signal, directory, kernel, names } = this.#parts;
    for (;;) {
      await sleep(runtime.clock, this.#address.path ? AUDIT_MS : AUDIT_MS / 12, signal);
      if (signal.aborted) return;
      await Promise.all([this.#address.check(), kernel.tunnel.load()]);
      if (directory.overlays.size === 0) continue;
      await kernel.repair();
      await Promise.allSettled([names.sync(), this.#driver.dropForgotten().then(() => this.#tidying.request())]);
    }
  }
}
