// The allocator's loop: notes what changed, and allocates networks, services, nodes and tasks in that order.
import { ApiError } from '../../api/errors.js';
import type { Objects } from '../../api/objects.js';
import { type Network, type Task, TaskState } from '../../api/swarmkit.js';
import { isIngress } from '../../model/networks.js';
import { isWanted, stateOf } from '../../model/tasks.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Change, Head, Stage } from '../../store/view.js';
import { ANY_NETWORK, ANY_PORT, type Context, Wait } from './context.js';
import { Holdings } from './holdings.js';
import { allocateNetwork, createStandardNetworks } from './networks.js';
import { allocateNode } from './nodes.js';
import { Ports } from './ports.js';
import { allocateService } from './services.js';
import { allocateTask, waitingTask } from './tasks.js';

const ORDER = ['network', 'service', 'node', 'task'] as const;
type Allocated = (typeof ORDER)[number];

const ALLOCATED_PER_STEP = 128;
const RESTORED_PER_STEP = 1000;

const needsAllocation = (task: Task | undefined): task is Task =>
  task !== undefined && stateOf(task) === TaskState.NEW && isWanted(task);

/** A set that is taken from in order. A new iterator for each item would walk past all the deleted ones. */
class Backlog {
  readonly #ids = new Set<string>();
  #cursor = this.#ids.values();

  add(id: string): void {
    this.#ids.add(id);
  }

  take(): string | undefined {
    if (this.#ids.size === 0) return undefined;
    const id = this.#cursor.next().value as string;
    this.#ids.delete(id);
    if (this.#ids.size === 0) this.#cursor = this.#ids.values();
    return id;
  }
}

export class Allocator implements Stage, Context {
  readonly name = 'allocator';
  readonly holdings = new Holdings({
    eased: (networkId) => this.#retry(networkId),
    nodeNeedsChanged: (nodeId) => this.#dirty.node.add(nodeId),
  });
  readonly #dirty = { network: new Backlog(), service: new Backlog(), node: new Backlog(), task: new Backlog() };
  /** By what they wait for. */
  readonly #waiters = new Map<string, Map<string, Allocated>>();
  readonly #waits = new Map<string, readonly Wait[]>();
  readonly #ports: Ports;
  /** Tasks from before this term. Nothing is handed out until all that they hold is known. */
  readonly #unread: Task[];
  #ingressId = '';
  #begun = false;

  constructor(
    private readonly runtime: Runtime,
    readonly view: Head,
  ) {
    this.#ports = new Ports(view);
    for (const kind of ['network', 'service', 'node'] as const) {
      for (const after of view.all(kind)) this.changed({ kind, id: after.id, before: undefined, after } as Change);
    }
    this.#unread = view.all('task');
  }

  ingress = (): Network | undefined => this.view.get('network', this.#ingressId);
  problemOf = (id: string): string | undefined => this.#waits.get(id)?.[0]?.reason;

  changed(change: Change): void {
    const { id } = change;
    switch (change.kind) {
      case 'task':
        this.#noteTask(id, change.after);
        break;
      case 'node':
        this.holdings.node(id, change.after);
        if (!change.after || change.before?.description !== change.after.description) this.#dirty.node.add(id);
        break;
      case 'service':
        this.holdings.service(id, change.after);
        if (change.before?.endpoint !== change.after?.endpoint) this.#retry(ANY_PORT);
        if (change.before?.spec !== change.after?.spec) this.#dirty.service.add(id);
        break;
      case 'network':
        this.holdings.network(id, change.after);
        this.#dirty.network.add(id);
        this.#retry(ANY_NETWORK);
        if (!isIngress(change.after ?? change.before)) break;
        if (change.after) this.#ingressId = id;
        for (const node of this.view.all('node')) this.#dirty.node.add(node.id);
    }
  }

  step(): boolean {
    if (this.#unread.length > 0) {
      for (const { id } of this.#unread.splice(-RESTORED_PER_STEP)) this.#noteTask(id, this.view.get('task', id));
      return true;
    }
    if (!this.#begun) this.view.write((tx) => createStandardNetworks(tx, this.runtime.random));
    this.#begun = true;
    let done = 0;
    while (done < ALLOCATED_PER_STEP && this.#allocateNext()) done++;
    return done > 0;
  }

  #noteTask(id: string, task: Task | undefined): void {
    const known = this.holdings.overlays.size;
    this.holdings.task(id, task);
    if (this.holdings.overlays.size < known) this.#retry(ANY_NETWORK);
    if (needsAllocation(task)) this.#dirty.task.add(id);
    else if (this.#waits.has(id)) this.#setWaits('task', id, []);
  }

  #allocateNext(): boolean {
    for (const kind of ORDER) {
      const id = this.#dirty[kind].take();
      if (id === undefined) continue;
      const before = this.problemOf(id);
      this.#setWaits(kind, id, this.#allocate(kind, id));
      const problem = this.problemOf(id);
      if (problem === before || kind === 'task') return true;
      if (problem) this.runtime.log.warn({ [kind]: id }, problem);
      this.#retry(id);
      return true;
    }
    return false;
  }

  #allocate(kind: Allocated, id: string): readonly Wait[] {
    if (kind === 'task') return this.#allocateTask(this.view.get(kind, id));
    if (kind === 'network') {
      const network = this.view.get(kind, id);
      return network ? this.#save(kind, network, allocateNetwork(this, network)) : [];
    }
    if (kind === 'service') {
      const service = this.view.get(kind, id);
      return service ? this.#save(kind, service, allocateService(this, this.#ports, service)) : [];
    }
    const node = this.view.get(kind, id);
    if (!node) return [];
    const result = allocateNode(this, node);
    return [...this.#save(kind, node, result.node), ...result.waits];
  }

  #allocateTask(task: Task | undefined): readonly Wait[] {
    if (!needsAllocation(task)) return [];
    const now = this.runtime.clock.now();
    const waits = this.#save('task', task, allocateTask(this, task, now));
    if (waits[0]) this.#save('task', task, waitingTask(task, waits[0], now));
    return waits;
  }

  /** One transaction for each object, so that the holdings are right before the next is looked at. */
  #save<K extends Allocated>(kind: K, before: Objects[K], after: Objects[K] | Wait): Wait[] {
    if (after instanceof Wait) return [after];
    try {
      if (after !== before) this.view.write((tx) => tx.update(kind, after));
      return [];
    } catch (error) {
      if (error instanceof ApiError) return [new Wait(ANY_NETWORK, error.message)];
      throw error;
    }
  }

  #setWaits(kind: Allocated, id: string, waits: readonly Wait[]): void {
    for (const { on } of this.#waits.get(id) ?? []) {
      const waiters = this.#waiters.get(on);
      if (waiters?.delete(id) && waiters.size === 0) this.#waiters.delete(on);
    }
    for (const { on } of waits) this.#waiters.set(on, (this.#waiters.get(on) ?? new Map()).set(id, kind));
    if (waits.length > 0) this.#waits.set(id, waits);
    else this.#waits.delete(id);
  }

  #retry(on: string): void {
    for (const [id, kind] of this.#waiters.get(on) ?? []) this.#dirty[kind].add(id);
    this.#waiters.delete(on);
  }
}
