// Each message of assignments comes back as a call with statuses, and both cost far more than a task does. So
// during a flood of work, a node that has had a message rests, and its next one holds many tasks.
import { type Task, TaskState } from '../api/swarmkit.js';
import { stateOf } from '../model/tasks.js';
import type { Clock, Timer } from '../runtime/clock.js';
import { childController, onAbort } from '../runtime/signals.js';
import { sleep } from '../runtime/waiting.js';
import type { Change, Head } from '../store/view.js';

/** An entry with work for this many tasks starts a flood, or keeps it going. */
export const FLOOD_TASKS = 32;
export const LONGEST_REST_MS = 2000;
/** A flood is over after a lull. Ending it too early costs a message for each node, so the lull grows with them. */
const LULL_MS = 20;
const LULL_MS_PER_NODE = 0.25;

function isWork(before: Task | undefined, after: Task | undefined): boolean {
  if (!after || stateOf(after) < TaskState.ASSIGNED) return false;
  return !before || stateOf(before) < TaskState.ASSIGNED || before.desiredState !== after.desiredState;
}

export class Pacer {
  #flood: AbortController | undefined;
  #lull: Timer | undefined;
  #resting = 0;

  constructor(
    private readonly clock: Clock,
    private readonly head: Pick<Head, 'busy' | 'signal'>,
  ) {
    onAbort(head.signal, () => this.#endFlood());
  }

  committed(changes: readonly Change[]): void {
    if (changes.length < FLOOD_TASKS) return;
    let tasks = 0;
    for (const change of changes) if (change.kind === 'task' && isWork(change.before, change.after)) tasks++;
    if (tasks < FLOOD_TASKS) return;
    this.#flood ??= childController();
    this.#awaitLull();
  }

  /** For a node that has just had a message. */
  async rest(): Promise<void> {
    if (!this.#flood) return;
    this.#resting++;
    await sleep(this.clock, LONGEST_REST_MS, this.#flood.signal);
    this.#resting--;
  }

  #awaitLull(): void {
    this.#lull?.cancel();
    const ms = LULL_MS + LULL_MS_PER_NODE * this.#resting;
    this.#lull = this.clock.after(ms, () => (this.head.busy ? this.#awaitLull() : this.#endFlood()));
  }

  #endFlood(): void {
    this.#lull?.cancel();
    this.#flood?.abort();
    this.#flood = undefined;
  }
}
