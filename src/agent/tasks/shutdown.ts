// A host that is powering off says so in its description. The leader then moves its tasks as it does for a drain.
import { EngineDescription, type NodeDescription, TaskState } from '../../api/swarmkit.js';
import { SHUTTING_DOWN_LABEL } from '../../model/nodes.js';
import { isWanted } from '../../model/tasks.js';
import type { Clock, Timer } from '../../runtime/clock.js';
import { sleep } from '../../runtime/waiting.js';
import type { Worker } from './worker.js';

/** With no task stopping for this long, the rest stay: no leader hears, or their replacements do not start. */
const IDLE_MS = 15_000;
const LEADERLESS_MS = 3000;
/** Less than the unit's TimeoutStopSec. */
const LIMIT_MS = 100_000;
/** A host that is still up by then is not going down, and takes tasks again. */
const CALLED_OFF_MS = 300_000;
const LOOK_MS = 250;

export class Shutdown {
  #announced: Timer | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly worker: Worker,
    private readonly signal: AbortSignal,
    private readonly agent: { describeAgain(): void; hasSession(): boolean },
  ) {}

  amend(description: NodeDescription): NodeDescription {
    if (!this.#announced) return description;
    const engine = description.engine ?? EngineDescription.create();
    return { ...description, engine: { ...engine, labels: { ...engine.labels, [SHUTTING_DOWN_LABEL]: 'true' } } };
  }

  /** Resolves once the tasks have stopped or will not, with the number that still run. */
  async begin(): Promise<number> {
    const { clock, worker, agent } = this;
    this.cancel();
    this.#announced = clock.after(CALLED_OFF_MS, () => {
      this.cancel();
      agent.describeAgain();
    });
    agent.describeAgain();
    const began = clock.monotonic();
    let [busyAt, ledAt] = [began, began];
    for (;;) {
      const now = clock.monotonic();
      const running = [...worker.drivers.values()].filter(
        ({ task, status }) => task.serviceId && [TaskState.STARTING, TaskState.RUNNING].includes(status.state),
      );
      if (running.some(({ task, unwanted }) => unwanted || !isWanted(task))) [busyAt, ledAt] = [now, now];
      if (agent.hasSession()) ledAt = now;
      const over = now - busyAt > IDLE_MS || now - ledAt > LEADERLESS_MS || now - began > LIMIT_MS;
      // The pause also lets the last statuses reach the leader, which starts replacements on them.
      await sleep(clock, LOOK_MS, this.signal);
      if (running.length === 0 || over || this.signal.aborted) return running.length;
    }
  }

  cancel(): void {
    this.#announced?.cancel();
    this.#announced = undefined;
  }
}
