// Runs the reconcilers: marks what a change has made dirty, applies their plans in small steps, and keeps the timers.

import type { Service, Task } from '../../api/swarmkit.js';
import { JOB_RUNS } from '../../model/assess/job-runs.js';
import { policyOf } from '../../model/labels.js';
import { volumeIn } from '../../model/local-volumes.js';
import { FALLBACKS, fallbackOf, ROLLOUTS, rolloutOf } from '../../model/rollout.js';
import { isGlobal, isUnattended } from '../../model/tasks.js';
import { clusterOf } from '../../model/view.js';
import type { Timer } from '../../runtime/clock.js';
import type { Runtime } from '../../runtime/runtime.js';
import { onAbort } from '../../runtime/signals.js';
import type { Term } from '../../store/term.js';
import type { Change, ChangeOf, Head, Stage } from '../../store/view.js';
import { affectsPlacement } from '../scheduler/filters.js';
import { pinnedKindOf } from '../scheduler/network-sides.js';
import { StepBudget } from '../scheduler/step-budget.js';
import { applyEdit } from './edits.js';
import type { Context, Edit, SlotKey } from './plan.js';
import { reapStray } from './reaper.js';
import { MAX_STARTING } from './replicated.js';
import { reconcileService } from './service.js';
import { reconcileSlot } from './slot.js';
import { SlotIndex } from './slot-index.js';

const RETRY_MS = 5000;
/** Fewer than the later stages get through in a step, so that a new task is replicated once, already assigned. */
const WRITES_PER_TURN = 48;
/** The key of the timer that belongs to no slot. */
const WHOLE_SERVICE = -1;

interface Tracked {
  readonly slots: SlotIndex;
  readonly timers: Map<SlotKey, { readonly at: number; readonly timer: Timer }>;
  /** What is left of the last plan, last edit first. */
  backlog: Edit[];
  /** The reconciler of the whole service has not seen the last change. */
  stale: boolean;
}

export class Runner implements Stage {
  readonly name = 'orchestrator';
  readonly #tracked = new Map<string, Tracked>();
  readonly #globals = new Set<string>();
  readonly #large = new Set<string>();
  /** Services with work to do. They take turns, so that a large one holds up no other. */
  readonly #queue = new Set<string>();
  /** Nodes whose tasks stay only while no other node can take them. */
  readonly #unattended = new Set<string>();
  /** Tasks of no service. */
  readonly #strays = new Set<string>();

  /** By service ID, the services whose updates wait for it. A missing one is waited for under the ID ''. */
  readonly #awaited = new Map<string, Set<string>>();
  private readonly runtime: Runtime;
  private readonly head: Head;

  constructor(private readonly term: Term) {
    const { head } = term;
    this.runtime = term.runtime;
    this.head = head;
    for (const { id } of head.all('service')) this.#queue.add(id);
    for (const { id } of head.all('node').filter(isUnattended)) this.#unattended.add(id);
    for (const task of head.all('task')) if (!this.#queue.has(task.serviceId)) this.#strays.add(task.id);
    onAbort(head.signal, () => {
      for (const id of this.#tracked.keys()) this.#forget(id);
    });
  }

  changed(change: Change): void {
    const { head } = this;
    // A volume that turns out to be external no longer holds its tasks to a drained node.
    const freed = volumeIn(change, 'before')?.external ? undefined : volumeIn(change, 'after');
    for (const { nodeId } of freed?.external ? freed.copies : []) this.#touchTasks(head.find('task', 'node', nodeId));
    if (change.kind === 'task') this.#taskChanged(change);
    else if (change.kind === 'service') this.#serviceChanged(change);
    else if (change.kind === 'resource') this.#recordChanged(change);
    else if (change.kind === 'node' && affectsPlacement(change)) {
      this.#unattended.delete(change.id);
      for (const id of [change.id, ...this.#unattended]) this.#touchTasks(head.find('task', 'node', id));
      if (isUnattended(change.after)) this.#unattended.add(change.id);
      for (const id of this.#globals) this.#touch(id, change.id);
      // A service that has reached the most that the nodes may carry can grow with a new one.
      if (!change.before) for (const id of this.#large) this.#touch(id, WHOLE_SERVICE);
    } else if (change.kind === 'network' && pinnedKindOf(change.before) !== pinnedKindOf(change.after)) {
      this.#touchTasks(head.find('task', 'network', change.id));
    } else if (change.kind === 'cluster') {
      const [before, after] = [change.before, change.after].map(
        (cluster) => cluster?.spec?.orchestration?.taskHistoryRetentionLimit,
      );
      const [had, has] = [change.before, change.after].map((cluster) => policyOf(cluster?.spec?.annotations).volumes);
      if (before !== after || had !== has) for (const id of this.#tracked.keys()) this.#touchAll(id);
    }
  }

  step(): boolean {
    const [id] = this.#queue;
    if (id === undefined && this.#strays.size === 0) return false;
    if (id !== undefined) this.#takeTurn(id);
    this.#reapStrays();
    return true;
  }

  #taskChanged({ id, before, after }: ChangeOf<'task'>): void {
    const task = (after ?? before) as Task;
    const tracked = this.#tracked.get(task.serviceId);
    this.#wakeWaiters(task.serviceId);
    if (tracked) {
      tracked.slots.put(task, !after);
      this.#touch(task.serviceId, WHOLE_SERVICE);
    } else if (after && !this.head.get('service', task.serviceId)) this.#strays.add(id);
  }

  #serviceChanged({ id, before, after }: ChangeOf<'service'>): void {
    this.#wakeWaiters(before ? id : '');
    if (!after) {
      this.#forget(id);
      this.#touchTasks(this.head.find('task', 'service', id));
    } else if (!before) this.#queue.add(id);
    else if ((['spec', 'updateStatus', 'jobStatus'] as const).some((field) => before[field] !== after[field])) {
      this.#touchAll(id);
    }
  }

  #recordChanged({ after }: ChangeOf<'resource'>): void {
    const records = [ROLLOUTS, FALLBACKS, JOB_RUNS].find(({ kind }) => kind === after?.kind);
    const id = after && records?.nameOf(after);
    if (!id || !this.#tracked.has(id)) return;
    if (records === ROLLOUTS) this.#touchAll(id);
    else this.#touch(id, WHOLE_SERVICE);
  }

  #wakeWaiters(serviceId: string): void {
    const waiters = this.#awaited.get(serviceId);
    if (!waiters) return;
    this.#awaited.delete(serviceId);
    for (const id of waiters) if (this.#tracked.has(id)) this.#touch(id, WHOLE_SERVICE);
  }

  #touch(serviceId: string, key: SlotKey): void {
    const tracked = this.#tracked.get(serviceId);
    if (key !== WHOLE_SERVICE) tracked?.slots.dirty.add(key);
    if (tracked) tracked.stale = true;
    this.#queue.add(serviceId);
  }

  #touchTasks(tasks: readonly Task[]): void {
    for (const task of tasks) {
      const slots = this.#tracked.get(task.serviceId)?.slots;
      if (slots) this.#touch(task.serviceId, slots.keyOf(task));
      else if (!this.head.get('service', task.serviceId)) this.#strays.add(task.id);
    }
  }

  /** What was planned before may now be wrong, and is dropped. */
  #touchAll(serviceId: string): void {
    this.#touch(serviceId, WHOLE_SERVICE);
    const tracked = this.#tracked.get(serviceId);
    if (!tracked) return;
    tracked.backlog = [];
    tracked.slots.markAllDirty();
    if (tracked.slots.byNode) for (const { id } of this.head.all('node')) tracked.slots.dirty.add(id);
  }

  #track({ id, spec }: Service): Tracked {
    const tracked: Tracked = { slots: new SlotIndex(isGlobal(spec)), timers: new Map(), backlog: [], stale: true };
    this.#tracked.set(id, tracked);
    if (isGlobal(spec)) this.#globals.add(id);
    for (const task of this.head.find('task', 'service', id)) tracked.slots.put(task);
    this.#touchAll(id);
    return tracked;
  }

  #forget(id: string): void {
    for (const { timer } of this.#tracked.get(id)?.timers.values() ?? []) timer.cancel();
    this.#tracked.delete(id);
    this.#globals.delete(id);
    this.#large.delete(id);
    this.#queue.delete(id);
  }

  #takeTurn(id: string): void {
    const tracked = this.#tracked.get(id) ?? this.#track(this.head.get('service', id) as Service);
    const budget = new StepBudget(this.head, WRITES_PER_TURN);
    let more = true;
    try {
      while (more && !budget.isSpent) more = this.#advance(id, tracked, budget);
    } catch (err) {
      // One service that cannot be reconciled must not hold up the others.
      this.runtime.log.error({ err, service: id }, 'a service could not be reconciled, and will be tried again');
      this.#touchAll(id);
      this.#setTimer(id, tracked, WHOLE_SERVICE, this.runtime.clock.now() + RETRY_MS);
      more = false;
    }
    this.#queue.delete(id);
    if (more) this.#queue.add(id);
  }

  /** Does the next piece of a service's work. Returns false if there is none. */
  #advance(id: string, tracked: Tracked, budget: StepBudget): boolean {
    const edit = tracked.backlog.pop();
    if (edit) {
      budget.write((tx) => applyEdit(this.term, tx, id, edit));
      return true;
    }
    const { slots } = tracked;
    if (slots.dirty.size === 0 && !tracked.stale) return false;
    const context = this.#contextOf(id);
    const edits: Edit[] = [];
    if (slots.dirty.size === 0) {
      const plan = reconcileService(context, slots);
      tracked.stale = false;
      if (slots.count('filled') >= MAX_STARTING) this.#large.add(id);
      for (const other of plan.awaits ?? []) this.#awaited.set(other, (this.#awaited.get(other) ?? new Set()).add(id));
      tracked.backlog = plan.edits.toReversed();
      this.#setTimer(id, tracked, WHOLE_SERVICE, plan.wakeAt);
      return true;
    }
    for (const key of slots.dirty) {
      if (budget.isSpent) break;
      budget.read();
      const plan = reconcileSlot(context, slots.slot(key));
      slots.dirty.delete(key);
      slots.setTags(key, plan.tags);
      this.#setTimer(id, tracked, key, plan.wakeAt);
      for (const each of plan.edits) edits.push(each);
    }
    tracked.backlog = edits.reverse();
    return true;
  }

  #contextOf(id: string): Context {
    const { head } = this;
    const historyLimit = clusterOf(head)?.spec?.orchestration?.taskHistoryRetentionLimit ?? 0;
    const service = head.get('service', id) as Service;
    const rollout = rolloutOf(head, service);
    const fallback = rollout.proven ? undefined : fallbackOf(head, service, rollout);
    return { view: head, service, rollout, fallback, now: this.runtime.clock.now(), historyLimit };
  }

  #setTimer(id: string, { timers }: Tracked, key: SlotKey, at: number | undefined): void {
    const known = timers.get(key);
    if (known?.at === at) return;
    known?.timer.cancel();
    timers.delete(key);
    if (at === undefined) return;
    const { clock } = this.runtime;
    const timer = clock.after(at - clock.now(), () => {
      timers.delete(key);
      this.#touch(id, key);
      this.head.wake();
    });
    timers.set(key, { at, timer });
  }

  #reapStrays(): void {
    const budget = new StepBudget(this.head);
    for (const id of this.#strays) {
      if (budget.isSpent) return;
      budget.read();
      const task = this.head.get('task', id);
      const edit = task && reapStray(this.head, task);
      if (edit) budget.write((tx) => applyEdit(this.term, tx, '', edit));
      this.#strays.delete(id);
    }
  }
}
