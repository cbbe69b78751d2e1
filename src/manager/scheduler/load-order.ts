import type { NodeUsage } from './node-usage.js';

function countUpTo(sorted: readonly NodeUsage[], id: string): number {
  let [low, high] = [0, sorted.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((sorted[middle] as NodeUsage).node.id <= id) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** The nodes by their number of tasks and then by ID, so that every leader finds the same order. */
export class LoadOrder {
  readonly #byLoad: NodeUsage[][] = [];
  readonly #placedAt = new Map<NodeUsage, number>();

  /** Adds the node, or moves it if its number of tasks has changed. */
  place(usage: NodeUsage): void {
    if (this.#placedAt.get(usage) === usage.tasks) return;
    this.#takeOut(usage);
    while (this.#byLoad.length <= usage.tasks) this.#byLoad.push([]);
    const equals = this.#byLoad[usage.tasks] as NodeUsage[];
    equals.splice(countUpTo(equals, usage.node.id), 0, usage);
    this.#placedAt.set(usage, usage.tasks);
  }

  delete(usage: NodeUsage): void {
    this.#takeOut(usage);
    this.#placedAt.delete(usage);
  }

  /** A node that gains a task meanwhile comes up again, in its new place. */
  *nodes(): Generator<NodeUsage, undefined> {
    for (const equals of this.#byLoad) {
      for (let usage = equals[0]; usage; usage = equals[countUpTo(equals, usage.node.id)]) yield usage;
    }
    return undefined;
  }

  #takeOut(usage: NodeUsage): void {
    const load = this.#placedAt.get(usage);
    const equals = load === undefined ? undefined : this.#byLoad[load];
    equals?.splice(countUpTo(equals, usage.node.id) - 1, 1);
  }
}
