// Joins what this host knows of its own tasks and of its peers to the rotation, and tells its peers and the leader.

import type { OverlayTask } from '../../api/starling.js';
import { Listeners } from '../../runtime/signals.js';
import type { Changes } from './directory.js';
import type { Watch } from './dns/protocol.js';
import { OUT_FILE } from './kernel/names.js';
import type { Parts } from './parts.js';
import { abridge, OwnTasks } from './probes/own-tasks.js';
import { Peers, probePlaceOf } from './probes/peers.js';
import type { Peer } from './probes/prober.js';
import { loadOut, NONE_OUT, orRemembered, type SavedOut, saveOut } from './probes/saved-out.js';
import { Reconciler } from './reconciler.js';
import { isUnattended, judge, judgeNodes, type Rotation, verdictOnSelf } from './rotation.js';

const ROUNDS_PER_REPORT = 4;
const MAX_REPORTED = 64;

export class Traffic implements Rotation {
  readonly changed = new Listeners<[ReadonlySet<string>]>();
  readonly own: OwnTasks;
  readonly #peers: Peers;
  readonly #pending = new Set<string>();
  readonly #silent = new Set<string>();
  #self: Peer = { silent: false, ended: new Set() };
  /** An older leader gives out none, and peers that have yet to meet it still ask. */
  #keys: readonly string[] = [];
  #doubted: readonly string[] = [];
  #rounds = 0;
  /** By node, what an earlier swarmd last heard to be out. */
  #remembered = new Map<string, readonly string[]>();
  /** The peers that had answered an earlier swarmd. */
  #answered = new Set<string>();
  #saved = JSON.stringify(NONE_OUT);
  readonly #saving: Reconciler;

  constructor(
    private readonly parts: Parts,
    private readonly directoryFile: string,
  ) {
    const { runtime, signal, nodeId, directory, kernel, endpoints, names } = parts;
    this.#saving = new Reconciler(runtime, signal, `write ${OUT_FILE}`, () => saveOut(OUT_FILE, this.#out()));
    this.own = new OwnTasks(runtime.clock, nodeId, directory, endpoints);
    this.#peers = new Peers(
      runtime,
      signal,
      nodeId,
      directory,
      kernel,
      () => parts.feed.session !== undefined,
      (peerId) => this.#answered.has(peerId),
    );
    for (const source of [this.own, endpoints]) source.changed.add(() => this.#judgeSoon(nodeId), signal);
    this.#peers.changed.add((peerId) => this.#peerChanged(peerId), signal);
    this.#peers.probed.add(() => this.#report(), signal);
    names.watcher = { watch: () => this.#watch(), found: (dead) => this.own.setDead(dead) };
  }

  /** Call it before the first review. */
  async load(): Promise<void> {
    const saved = await loadOut(OUT_FILE);
    this.#remembered = new Map(saved.peers);
    this.#answered = new Set(saved.answering);
    for (const [taskId, reason] of saved.own) this.own.setOut(taskId, reason, true);
    this.#saved = JSON.stringify(saved);
  }

  setOut(taskId: string, reason: string, out: boolean): void {
    this.own.setOut(taskId, reason, out);
  }

  tasksOf(serviceId: string, networkId: string): OverlayTask[] {
    return this.parts.directory.overlays.get(networkId)?.rotationOf(serviceId) ?? [];
  }

  /** Call it with each change of the directory, before that goes to the kernel. It adds what follows from it. */
  review(changes: Changes): void {
    this.#peers.sync();
    this.#lookAtSelf();
    for (const [id, touched] of changes.overlays) {
      const view = this.parts.directory.overlays.get(id);
      if (view) judge(view, touched.services, this.#verdictOn, touched);
    }
    this.#announce(changes);
  }

  readonly #verdictOn = (nodeId: string): Peer | undefined =>
    nodeId === this.parts.nodeId ? this.#self : orRemembered(this.#peers.peer(nodeId), this.#remembered.get(nodeId));

  #out(): SavedOut {
    const unheard = [...this.#remembered.keys()].filter((id) => this.#tasksOn(id).length > 0);
    const peers = [...new Set([...this.#peers.ids(), ...unheard])].map(
      (id) => [id, this.#verdictOn(id)?.hostStatus?.out ?? []] as const,
    );
    // The peers are chosen only in the first round, and until then a node's tasks say that it will be one.
    for (const id of this.#answered)
      if (!this.#peers.peer(id) && this.#tasksOn(id).length === 0) this.#answered.delete(id);
    const heard = [...this.#peers.ids()].filter((id) => this.#peers.peer(id)?.hostStatus);
    const answering = [...new Set([...this.#answered, ...heard])];
    return { own: this.own.reasons(), peers: peers.filter(([, out]) => out.length > 0), answering };
  }

  #save(): void {
    const { known, restored } = this.parts.directory;
    if (!(known || restored)) return;
    const text = JSON.stringify(this.#out());
    if (text === this.#saved) return;
    this.#saved = text;
    void this.#saving.request();
  }

  #lookAtSelf(): void {
    this.#self = verdictOnSelf(this.own.hostStatus());
  }

  #tasksOn(nodeId: string): OverlayTask[] {
    return [...this.parts.directory.overlays.values()].flatMap((view) => view.tasksOf(nodeId));
  }

  #peerChanged(node: string): void {
    const { log } = this.parts.runtime;
    const peer = this.#peers.peer(node);
    if (peer?.silent && !this.#silent.has(node)) {
      this.#silent.add(node);
      log.warn({ node }, 'a node does not answer, so its tasks get traffic only where there are no others');
    } else if (!peer?.silent && this.#silent.delete(node) && peer) log.info({ node }, 'a node answers again');
    if (peer?.hostStatus) this.#remembered.delete(node);
    const listed = new Set(this.#tasksOn(node).map(({ id }) => id));
    for (const id of peer?.ended ?? []) if (!listed.has(id)) peer?.ended.delete(id);
    this.#judgeSoon(node);
  }

  /** Peers that fall silent in one round are judged together. */
  #judgeSoon(nodeId: string): void {
    if (this.#pending.size === 0) queueMicrotask(() => this.#judge());
    this.#pending.add(nodeId);
  }

  #judge(): void {
    const { directory, kernel, names, nodeId, signal } = this.parts;
    const nodeIds = [...this.#pending];
    this.#pending.clear();
    if (signal.aborted) return;
    if (nodeIds.includes(nodeId)) {
      this.#lookAtSelf();
      names.brief();
    }
    this.#save();
    const overlays = judgeNodes(directory, nodeIds, this.#verdictOn);
    if (overlays.size === 0) return;
    const changes = { networks: false, overlays };
    void Promise.allSettled([kernel.apply(changes), names.sync(changes)]);
    this.#announce(changes);
  }

  #announce({ overlays }: Changes): void {
    const serviceIds = new Set([...overlays.values()].flatMap(({ services }) => [...services]));
    if (serviceIds.size > 0) this.changed.emit(serviceIds);
  }

  #report(): void {
    const doubted = this.#peers.doubted();
    if (doubted.join() !== this.#doubted.join()) {
      this.#doubted = doubted;
      this.parts.names.brief();
    }
    const ids = [...this.#peers.ids()];
    if (++this.#rounds % ROUNDS_PER_REPORT !== 0 && ids.length > 0) return;
    const unattended = ids.filter((id) => isUnattended(this.#peers.peer(id), () => this.#tasksOn(id)));
    this.parts.feed.report(unattended.slice(0, MAX_REPORTED));
  }

  #watch(): Watch {
    const { nodeId, directory, kernel, feed } = this.parts;
    if (directory.probeKeys.length > 0) this.#keys = directory.probeKeys.map((key) => key.toString('base64'));
    const hostStatus = abridge({ ...this.#self.hostStatus, unattended: !feed.session, doubted: this.#doubted });
    const views = [...directory.overlays.values()].filter((view) => view.hasTasks(nodeId));
    const places = views.flatMap((view) => probePlaceOf(view, nodeId, kernel));
    const pids = Object.fromEntries(this.own.pids);
    return { nodeId, keys: this.#keys, hostStatus, pids, places, directoryFile: this.directoryFile };
  }
}
