// The pending tasks, in groups that ask for the same thing, and what makes the scheduler look at a group again.

import { type Task, TaskState } from '../../api/swarmkit.js';
import { hasLocalMounts } from '../../model/local-mounts.js';
import { recordOf } from '../../model/task-record.js';
import { isWanted, stateOf } from '../../model/tasks.js';
import type { Timer } from '../../runtime/clock.js';
import { followsStartOrder } from './demand.js';

export interface Group {
  readonly key: string;
  /** Its tasks have a node or a forerunner of their own, so the answer for one is not the answer for the next. */
  readonly individual: boolean;
  /** Task IDs. Those that are `blocked` have been told why. */
  readonly untried: Set<string>;
  readonly blocked: Set<string>;
  /** Something has changed that may free the blocked tasks. */
  retry: boolean;
  /** From the last time that a task was blocked. */
  reason?: string;
  signature?: string;
  /** Runs until the blocked tasks are told of a new reason. */
  restating?: Timer;
  /** Runs while the group sits out after an internal error. */
  resting?: Timer;
  restMs?: number;
}

export function isPending(task: Task): boolean {
  return stateOf(task) === TaskState.PENDING && isWanted(task);
}

function isIndividual(task: Task): boolean {
  return task.nodeId !== '' || recordOf(task).replaces !== undefined;
}

function keyOf(task: Task): string {
  // Each slot has its data in a place of its own.
  if (!task.specVersion || !task.serviceId || hasLocalMounts(task.spec)) return task.id;
  return `${task.serviceId}/${task.specVersion.index}/${isIndividual(task)}/${followsStartOrder(task)}`;
}

function cancelTimers({ restating, resting }: Group): void {
  restating?.cancel();
  resting?.cancel();
}

export class Queue {
  /** Groups with work to do, which take turns. */
  readonly ready = new Set<Group>();
  /** Blocked groups that a change to a task or a service can free. */
  readonly watching = new Set<Group>();
  readonly #groups = new Map<string, Group>();

  setTask(before: Task | undefined, after: Task | undefined): void {
    const [from, to] = [before, after].map((task) => (task && isPending(task) ? keyOf(task) : undefined));
    if (from === to) return;
    if (before && from !== undefined) this.#remove(from, before.id);
    if (after && to !== undefined) this.#add(to, after);
  }

  retry(group: Group): void {
    if (group.blocked.size === 0) return;
    if (group.individual) this.reopen(group);
    else group.retry = true;
    this.ready.add(group);
  }

  retryAll(): void {
    for (const group of this.#groups.values()) this.retry(group);
  }

  /** Has each blocked task tried again, and told again why it waits. */
  reopen(group: Group): void {
    for (const id of group.blocked) group.untried.add(id);
    group.blocked.clear();
    this.ready.add(group);
  }

  cancelTimers(): void {
    for (const group of this.#groups.values()) cancelTimers(group);
  }

  #add(key: string, task: Task): void {
    let group = this.#groups.get(key);
    if (!group) {
      group = { key, individual: isIndividual(task), untried: new Set(), blocked: new Set(), retry: false };
      this.#groups.set(key, group);
    }
    group.untried.add(task.id);
    this.ready.add(group);
  }

  #remove(key: string, id: string): void {
    const group = this.#groups.get(key);
    if (!group) return;
    group.untried.delete(id);
    group.blocked.delete(id);
    if (group.untried.size + group.blocked.size > 0) return;
    cancelTimers(group);
    this.#groups.delete(key);
    this.ready.delete(group);
    this.watching.delete(group);
  }
}
