// The running totals of one node.

import type { GenericResource, Node, Task } from '../../api/swarmkit.js';
import { amountOf, kindOf } from '../../model/generic-resources.js';
import { isMeshPort, publishedName } from '../../model/networks.js';
import { recordOf } from '../../model/task-record.js';
import { isWanted, occupiesNode } from '../../model/tasks.js';

/** Counts by key, with no entry for zero. */
export class Tally extends Map<string, number> {
  of(key: string): number {
    return this.get(key) ?? 0;
  }

  add(key: string, amount: number): void {
    const sum = this.of(key) + amount;
    if (sum === 0) this.delete(key);
    else this.set(key, sum);
  }
}

export function hostPortsOf(task: Task): string[] {
  return task.endpoint?.ports.filter((port) => !isMeshPort(port) && port.publishedPort !== 0).map(publishedName) ?? [];
}

export class NodeUsage {
  /** The tasks that the totals have counted here. */
  readonly held = new Map<string, Task>();
  // A task holds these until it has ended, also after it was told to stop.
  nanoCpus = 0;
  memoryBytes = 0;
  /** By kind, and for named resources also by `kind=name`. */
  generic = new Tally();
  ports = new Tally();
  // These count wanted tasks only.
  tasks = 0;
  replicas = new Tally();
  /** Replicas less those that are about to be replaced, which must not repel their own replacements. */
  staying = new Tally();

  constructor(public node: Node) {}

  /** Counts a task in, or with a sign of -1 out. */
  add(task: Task, sign: 1 | -1): void {
    if (!occupiesNode(task)) return;
    const reserved = task.spec?.resources?.reservations;
    this.nanoCpus += sign * (reserved?.nanoCpus ?? 0);
    this.memoryBytes += sign * (reserved?.memoryBytes ?? 0);
    for (const resource of reserved?.generic ?? []) this.generic.add(kindOf(resource), sign * amountOf(resource));
    for (const { namedResourceSpec: named } of task.assignedGenericResources) {
      if (named) this.generic.add(`${named.kind}=${named.value}`, sign);
    }
    for (const port of hostPortsOf(task)) this.ports.add(port, sign);
    if (!isWanted(task)) return;
    this.tasks += sign;
    this.replicas.add(task.serviceId, sign);
    const { leaving, misplaced } = recordOf(task);
    if (!leaving && !misplaced) this.staying.add(task.serviceId, sign);
  }

  /** For asking "what if". */
  copy(): NodeUsage {
    const copy = Object.assign(new NodeUsage(this.node), this);
    for (const field of ['generic', 'ports', 'replicas', 'staying'] as const) copy[field] = new Tally(this[field]);
    return copy;
  }

  freeOf(kind: string): number {
    return this.#offered(kind).reduce((sum, resource) => sum + amountOf(resource), 0) - this.generic.of(kind);
  }

  /** What a task gets for its reservations: free names where the node has named resources, and else the count. */
  claim(wanted: readonly GenericResource[]): GenericResource[] {
    const taken = new Set<GenericResource>();
    return wanted.flatMap((resource) => {
      const named = this.#offered(kindOf(resource)).filter(({ namedResourceSpec }) => namedResourceSpec);
      if (named.length === 0) return [resource];
      const chosen = named
        .filter((each) => !taken.has(each) && !this.generic.has(`${kindOf(each)}=${each.namedResourceSpec?.value}`))
        .slice(0, amountOf(resource));
      for (const each of chosen) taken.add(each);
      return chosen;
    });
  }

  #offered(kind: string): GenericResource[] {
    return this.node.description?.resources?.generic.filter((resource) => kindOf(resource) === kind) ?? [];
  }
}
