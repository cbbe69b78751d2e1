// Chooses the tasks that rebalancing moves, and marks them. The orchestrator replaces them under the update rules.

import { failedPrecondition } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import { type Service, type Task, TaskState } from '../../api/swarmkit.js';
import { policyOf } from '../../model/labels.js';
import { takesNewTasks } from '../../model/nodes.js';
import { isPaused, isRollingOut } from '../../model/rollout.js';
import { recordOf, withRecord } from '../../model/task-record.js';
import { isWanted, occupiesNode, stateOf } from '../../model/tasks.js';
import { isPinned } from '../../model/volume-homes.js';
import type { Term } from '../../store/term.js';
import type { Change, Stage } from '../../store/view.js';
import { Demand, type Surroundings } from './demand.js';
import { affectsPlacement } from './filters.js';
import { Spread } from './spread.js';

const MARKS_AT_ONCE = 128;

function isOnTheMove(task: Task): boolean {
  const { misplaced, leaving } = recordOf(task);
  return Boolean(misplaced || leaving) || (stateOf(task) < TaskState.ASSIGNED && !task.status?.err);
}

/**
 * Deals the service's tasks out afresh, as the scheduler would, with ties going to the nodes that have them now.
 * What a node is not dealt must move.
 */
function surplusTasks(surroundings: Surroundings, placed: readonly Task[], now: number): Task[] {
  const { totals } = surroundings;
  const [sample] = placed;
  if (!sample) return [];
  const demand = new Demand(surroundings, sample, { ignoresData: true });
  const faulty = totals.faultyNodes(sample, now);
  const byNode = new Map([...totals.nodes.keys()].map((id): [string, Task[]] => [id, []]));
  // Dealt from the end, so a task that does not run yet stays.
  for (const task of placed.toSorted((a, b) => stateOf(b) - stateOf(a) || b.slot - a.slot)) {
    byNode.get(task.nodeId)?.push(task);
  }
  const leaves = [...totals.nodes.values()].map((usage) => {
    const undealt = byNode.get(usage.node.id) ?? [];
    return { node: usage.node, usage, undealt, count: 0, load: -undealt.length };
  });
  const spread = new Spread(leaves, sample.spec?.placement, true);
  let left = placed.length;
  for (let leaf = spread.best(); leaf && left > 0; leaf = spread.best()) {
    if (!leaf.undealt.pop()) {
      if (faulty.has(leaf.node.id) || demand.refusal(leaf.usage)) {
        spread.drop();
        continue;
      }
      if (leaf.usage === totals.nodes.get(leaf.node.id)) leaf.usage = leaf.usage.copy();
      leaf.usage.add(sample, 1);
    }
    spread.take();
    left--;
  }
  return leaves.flatMap(({ undealt }) => undealt).sort((a, b) => a.slot - b.slot);
}

export class Rebalancer implements Stage {
  readonly name = 'rebalancer';
  /** Services with the label. */
  readonly #labelled = new Set<string>();
  /** Those that owe a look, and among them those that have changed since they were last too busy for one. */
  readonly #due = new Set<string>();
  readonly #changed = new Set<string>();
  /** Services whose marks are being written. */
  readonly #marking = new Set<string>();

  constructor(
    private readonly term: Term,
    private readonly surroundings: Surroundings,
  ) {
    for (const service of term.head.all('service')) this.#serviceChanged(service.id, service, true);
  }

  changed(change: Change): void {
    if (change.kind === 'task') this.#wake((change.after ?? change.before)?.serviceId ?? '');
    else if (change.kind === 'service') {
      const isNewSpec = change.before?.spec !== change.after?.spec;
      this.#serviceChanged(change.id, change.after, isNewSpec);
      if (isNewSpec && policyOf(change.before?.spec?.annotations).antiAffinity) this.#lookAtAll();
    } else if (change.kind === 'node' && change.after && takesNewTasks(change.after) && affectsPlacement(change)) {
      this.#lookAtAll();
    }
  }

  step(): boolean {
    const [id] = this.#changed;
    if (id === undefined) return false;
    this.#changed.delete(id);
    const service = this.term.head.get('service', id);
    if (!service || !this.#due.has(id) || this.#whyNotNow(service)) return true;
    this.#due.delete(id);
    this.rebalance(service, false).catch((err) => {
      if (!this.term.head.signal.aborted) this.term.runtime.log.warn({ err, service: id }, 'rebalancing failed');
    });
    return true;
  }

  /** Returns the tasks that move. Throws FailedPrecondition while the service is changing. */
  async rebalance(service: Service, dryRun: boolean): Promise<Task[]> {
    const { head, runtime } = this.term;
    const obstacle = this.#whyNotNow(service);
    if (obstacle) throw failedPrecondition(`service ${nameOf(service)} cannot be rebalanced: ${obstacle}`);
    const placed = head.find('task', 'service', service.id).filter((task) => isWanted(task) && occupiesNode(task));
    const surplus = surplusTasks(this.surroundings, placed, runtime.clock.now());
    const moving = surplus.filter((task) => !isPinned(head, service, task));
    if (dryRun || moving.length === 0) return moving;
    this.#marking.add(service.id);
    try {
      for (let start = 0; start < moving.length; start += MARKS_AT_ONCE) {
        await Promise.all(moving.slice(start, start + MARKS_AT_ONCE).map(({ id }) => this.#mark(id)));
      }
    } finally {
      this.#marking.delete(service.id);
    }
    return moving;
  }

  #mark(id: string): Promise<void> {
    return this.term.head.transact((tx) => {
      const task = tx.get('task', id);
      if (task && isWanted(task)) tx.update('task', withRecord(task, { misplaced: true }));
    });
  }

  #whyNotNow(service: Service): string | undefined {
    if (!service.spec?.replicated) return 'only replicated services can';
    if (isRollingOut(service) || isPaused(service)) return 'its update is not complete';
    const tasks = this.term.head.find('task', 'service', service.id).filter(isWanted);
    const moving = this.#marking.has(service.id) || tasks.some(isOnTheMove);
    return moving ? 'some of its tasks are still on the move' : undefined;
  }

  #serviceChanged(id: string, service: Service | undefined, isNewSpec: boolean): void {
    if (!policyOf(service?.spec?.annotations).rebalance) {
      this.#labelled.delete(id);
      this.#due.delete(id);
      return;
    }
    // A new spec may open nodes to it, as a node that joins does.
    if (isNewSpec) this.#due.add(id);
    this.#labelled.add(id);
    this.#wake(id);
  }

  #lookAtAll(): void {
    for (const id of this.#labelled) {
      this.#due.add(id);
      this.#changed.add(id);
    }
  }

  #wake(id: string): void {
    if (this.#due.has(id)) this.#changed.add(id);
  }
}
