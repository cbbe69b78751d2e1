// The records of every network, kept in step with the committed state.
import { equal } from '../../api/equal.js';
import type { Network } from '../../api/swarmkit.js';
import { dataPathOf } from '../../model/networks.js';
import { isLost, isUnattended } from '../../model/tasks.js';
import type { View } from '../../model/view.js';
import type { Clock } from '../../runtime/clock.js';
import { forEachSliced } from '../../runtime/waiting.js';
import type { Change } from '../../store/view.js';
import { memberRecords, type Placed, type Records, serviceRecords, standsIn, taskRecords } from './records.js';

export type Table = keyof Records;
export const TABLES = ['members', 'services', 'tasks'] as const;

/** One network's records. It outlives a removed network until the last of its tasks has stopped. */
export type Sheet = { readonly [T in Table]: Map<string, Records[T]> } & { readonly network: Network };

export interface CatalogListener {
  recordChanged(sheet: Sheet, table: Table, id: string, before: Records[Table] | undefined): void;
  networkChanged(id: string): void;
}

export class Catalog {
  readonly sheets = new Map<string, Sheet>();
  /** Rises with every change. */
  version = 1;
  /** The networks on which each object has a record. */
  readonly #placements = new Map<string, readonly string[]>();
  readonly #withdrawn = new Set<string>();
  readonly #ignoringProbes = new Set<string>();
  /** The service of each task that serves only until its replacement does. */
  readonly #standIns = new Map<string, string>();

  constructor(
    private readonly view: View,
    private readonly listener: CatalogListener,
  ) {}

  /** Changes may be noted meanwhile, since each object is read afresh. */
  async load(clock: Clock): Promise<void> {
    await forEachSliced(clock, this.view.all('node'), ({ id }) => this.#node(id));
    await forEachSliced(clock, this.view.all('service'), ({ id }) => this.#service(id));
    await forEachSliced(clock, this.view.all('task'), ({ id, networks }) => networks.length > 0 && this.#task(id));
  }

  note(change: Change): void {
    const { id } = change;
    if (change.kind === 'task') {
      if (change.after?.networks.length || change.before?.networks.length) this.#task(id);
      const serviceId = (change.after ?? change.before)?.serviceId;
      for (const [taskId, itsService] of this.#standIns) if (itsService === serviceId) this.#task(taskId);
    } else if (change.kind === 'service') this.#service(id);
    else if (change.kind === 'node') {
      const { before, after } = change;
      this.#node(id);
      const sameState = isLost(before) === isLost(after) && isUnattended(before) === isUnattended(after);
      if (sameState && equal(dataPathOf(before), dataPathOf(after))) return;
      for (const task of this.view.find('task', 'node', id)) this.#task(task.id);
    } else if (change.kind === 'network') {
      this.version++;
      for (const service of this.view.find('service', 'network', id)) this.#service(service.id);
      this.listener.networkChanged(id);
    }
  }

  networksOf(id: string): readonly string[] {
    return this.#placements.get(id) ?? [];
  }

  /** For a task that its agent is about to stop, which the store may not know yet. */
  withdraw(taskId: string): void {
    this.#withdrawn.add(taskId);
    this.#task(taskId);
  }

  setIgnoresProbes(nodeId: string, ignores: boolean): void {
    if (ignores === this.#ignoringProbes.has(nodeId)) return;
    if (ignores) this.#ignoringProbes.add(nodeId);
    else this.#ignoringProbes.delete(nodeId);
    this.#node(nodeId);
  }

  #node(id: string): void {
    const node = this.view.get('node', id);
    if (!node) this.#ignoringProbes.delete(id);
    this.#place('members', id, node ? memberRecords(node, this.#ignoringProbes.has(id)) : []);
  }

  #service(id: string): void {
    const service = this.view.get('service', id);
    this.#place('services', id, service ? serviceRecords(this.view, service) : []);
  }

  #task(id: string): void {
    const task = this.view.get('task', id);
    const placed = task ? taskRecords(this.view, task, this.#withdrawn.has(id)) : [];
    if (task && standsIn(this.view, task)) this.#standIns.set(id, task.serviceId);
    else this.#standIns.delete(id);
    if (placed.length === 0) this.#withdrawn.delete(id);
    this.#place('tasks', id, placed);
  }

  #place<T extends Table>(table: T, id: string, placed: readonly Placed<Records[T]>[]): void {
    const before = this.networksOf(id);
    const after = placed.map(({ network }) => network.id);
    if (after.length > 0) this.#placements.set(id, after);
    else this.#placements.delete(id);
    for (const { network, record } of placed) {
      const sheet = this.sheets.get(network.id) ?? {
        network,
        members: new Map(),
        services: new Map(),
        tasks: new Map(),
      };
      this.sheets.set(network.id, sheet);
      const records = sheet[table] as Map<string, Records[T]>;
      const old = records.get(id);
      if (equal(old, record)) continue;
      records.set(id, record);
      this.#changed(sheet, table, id, old);
    }
    for (const networkId of before) {
      const sheet = this.sheets.get(networkId);
      if (!sheet || after.includes(networkId)) continue;
      const old = sheet[table].get(id);
      sheet[table].delete(id);
      if (TABLES.every((name) => sheet[name].size === 0)) this.sheets.delete(networkId);
      this.#changed(sheet, table, id, old);
    }
  }

  #changed(sheet: Sheet, table: Table, id: string, old: Records[Table] | undefined): void {
    this.version++;
    this.listener.recordChanged(sheet, table, id, old);
  }
}
