// The ranking of nodes: a tree with one level for each spread preference, and the emptiest branch first.

import type { Node, Placement } from '../../api/swarmkit.js';
import { labelReader } from '../../model/constraints.js';

export interface Leaf {
  readonly node: Node;
  /** The service's tasks on the node. */
  readonly count: number;
  /** Decides between equal counts, lower first. */
  readonly load: number;
}

interface Branch<L> {
  count: number;
  load: number;
  /** Decides between equal loads. */
  readonly name: string;
  /** A binary heap, empty at a leaf. */
  readonly children: Branch<L>[];
  readonly leaf?: L;
}

const NONE: never[] = [];

export class Spread<L extends Leaf> {
  readonly #root: Branch<L>;

  /** Of two branches with equal counts, the one with the better node wins, or with `sumLoads` the lower total load. */
  constructor(
    leaves: readonly L[],
    placement: Placement | undefined,
    private readonly sumLoads = false,
  ) {
    const levels = placement?.preferences.flatMap(({ spread }) => labelReader(spread?.spreadDescriptor ?? '') ?? []);
    this.#root = this.#grow('', leaves, levels ?? []);
  }

  best(): L | undefined {
    let branch: Branch<L> | undefined = this.#root;
    while (branch && !branch.leaf) branch = branch.children[0];
    return branch?.leaf;
  }

  /** Counts one more task on the best node. */
  take(branch = this.#root): void {
    branch.count++;
    branch.load++;
    if (!branch.children[0]) return;
    this.take(branch.children[0]);
    this.#siftDown(branch.children, 0);
  }

  /** Offers the best node no more. Its tasks still count for its branches. */
  drop({ children } = this.#root): void {
    const first = children[0];
    if (!first) return;
    this.drop(first);
    if (first.children.length === 0) {
      const last = children.pop() as Branch<L>;
      if (last !== first) children[0] = last;
    }
    this.#siftDown(children, 0);
  }

  #grow(name: string, leaves: readonly L[], [read, ...deeper]: readonly ((node: Node) => string)[]): Branch<L> {
    let children: Branch<L>[];
    if (read) {
      const byValue = new Map<string, L[]>();
      for (const leaf of leaves) {
        const value = read(leaf.node);
        if (!byValue.get(value)?.push(leaf)) byValue.set(value, [leaf]);
      }
      children = [...byValue].map(([value, members]) => this.#grow(value, members, deeper));
    } else {
      children = leaves.map((leaf) => ({
        count: leaf.count,
        load: leaf.load,
        name: leaf.node.id,
        children: NONE,
        leaf,
      }));
    }
    for (let position = (children.length >> 1) - 1; position >= 0; position--) this.#siftDown(children, position);
    const count = children.reduce((sum, child) => sum + child.count, 0);
    return { count, load: children.reduce((sum, child) => sum + child.load, 0), name, children };
  }

  #precedes(a: Branch<L>, b: Branch<L>): boolean {
    if (a.count !== b.count) return a.count < b.count;
    if (!this.sumLoads && a.children[0] && b.children[0]) return this.#precedes(a.children[0], b.children[0]);
    return a.load !== b.load ? a.load < b.load : a.name < b.name;
  }

  #siftDown(heap: Branch<L>[], start: number): void {
    const moved = heap[start];
    if (!moved) return;
    let position = start;
    for (let child = 2 * position + 1; child < heap.length; child = 2 * position + 1) {
      const right = heap[child + 1];
      if (right && this.#precedes(right, heap[child] as Branch<L>)) child++;
      if (!this.#precedes(heap[child] as Branch<L>, moved)) break;
      heap[position] = heap[child] as Branch<L>;
      position = child;
    }
    heap[position] = moved;
  }
}
