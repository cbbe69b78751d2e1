// Writes what the dispatcher has concluded about absent nodes: their state, and in the end their tasks' too.

import { type Node, NodeStatus_State, type Task, TaskState } from '../api/swarmkit.js';
import { toMillis, toTimestamp } from '../api/time.js';
import type { Timer } from '../runtime/clock.js';
import { onAbort } from '../runtime/signals.js';
import { supervise } from '../runtime/supervise.js';
import { forEachSliced } from '../runtime/waiting.js';
import type { Term } from '../store/term.js';
import type { Change, Stage } from '../store/view.js';

/** Until then a node that is down may return with its containers, so their addresses stay taken. */
export const ORPHAN_AFTER_MS = 24 * 60 * 60 * 1000;
const WRITES_PER_STEP = 16;

const isDown = (node: Node | undefined): boolean => node?.status?.state === NodeStatus_State.DOWN;

function isLiveOnNode({ nodeId, status }: Task): boolean {
  return nodeId !== '' && (status?.state ?? TaskState.NEW) <= TaskState.RUNNING;
}

export class NodeStates implements Stage {
  readonly name = 'node states';
  readonly #states = new Map<string, { readonly state: NodeStatus_State; readonly message: string }>();
  readonly #orphanTimers = new Map<string, Timer>();
  /** Tasks, by ID, whose node has been removed or down for too long. */
  readonly #orphans = new Set<string>();

  constructor(private readonly term: Term) {
    const { head, runtime } = term;
    for (const node of head.all('node')) if (isDown(node)) this.#startOrphanTimer(node);
    onAbort(head.signal, () => {
      for (const timer of this.#orphanTimers.values()) timer.cancel();
    });
    // The last leader may have removed a node and fallen before it came to the tasks.
    void supervise(runtime, 'orphaned tasks', head.signal, () =>
      forEachSliced(runtime.clock, head.all('task'), (task) => {
        if (isLiveOnNode(task) && !head.get('node', task.nodeId)) this.#orphans.add(task.id);
      }).then(() => head.wake()),
    );
  }

  set(nodeId: string, state: NodeStatus_State, message: string): void {
    this.#states.set(nodeId, { state, message });
    this.term.head.wake();
  }

  /** The node has registered, so what was concluded before no longer holds. */
  withdraw(nodeId: string): void {
    this.#states.delete(nodeId);
  }

  changed({ kind, id, before, after }: Change): void {
    if (kind !== 'node') return;
    if (!after) this.#orphanTasksOf(id);
    if (isDown(before) === isDown(after)) return;
    this.#orphanTimers.get(id)?.cancel();
    this.#orphanTimers.delete(id);
    if (after && isDown(after)) this.#startOrphanTimer(after);
  }

  step(): boolean {
    let writes = 0;
    for (const [id, { state, message }] of this.#states) {
      if (writes++ === WRITES_PER_STEP) return true;
      this.#states.delete(id);
      this.#writeState(id, state, message);
    }
    for (const id of this.#orphans) {
      if (writes++ === WRITES_PER_STEP) return true;
      this.#orphans.delete(id);
      this.#orphan(id);
    }
    return writes > 0;
  }

  #writeState(nodeId: string, state: NodeStatus_State, message: string): void {
    this.term.head.write((tx) => {
      const node = tx.get('node', nodeId);
      if (!node || (node.status?.state === state && node.status.message === message)) return;
      tx.update('node', { ...node, status: { addr: '', ...node.status, state, message } });
    });
  }

  #orphan(taskId: string): void {
    this.term.head.write((tx) => {
      const task = tx.get('task', taskId);
      if (!task || !isLiveOnNode(task)) return;
      const node = tx.get('node', task.nodeId);
      if (node && !isDown(node)) return;
      const message = node ? 'the node has been down for a day' : 'Task belonged to a node that has been deleted';
      const status = { err: '', appliedBy: '', ...task.status, state: TaskState.ORPHANED, message };
      tx.update('task', { ...task, status: { ...status, timestamp: toTimestamp(tx.now) } });
    });
  }

  /** Counts from the node's last change, so that a new leader does not start the day again. */
  #startOrphanTimer({ id, meta }: Node): void {
    const { clock } = this.term.runtime;
    const elapsed = Math.max(0, clock.now() - toMillis(meta?.updatedAt, clock.now()));
    const timer = clock.after(Math.max(0, ORPHAN_AFTER_MS - elapsed), () => {
      this.#orphanTasksOf(id);
      this.term.head.wake();
    });
    this.#orphanTimers.set(id, timer);
  }

  #orphanTasksOf(nodeId: string): void {
    for (const task of this.term.head.find('task', 'node', nodeId)) if (isLiveOnNode(task)) this.#orphans.add(task.id);
  }
}
