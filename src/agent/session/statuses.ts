// Tells the manager what has become of the tasks: the newest status of each, in batches.
import { DispatcherDefinition } from '../../api/swarmkit.js';
import type { Clock, Timer } from '../../runtime/clock.js';
import { onAbort } from '../../runtime/signals.js';
import { nextTurn, Wakeup } from '../../runtime/waiting.js';
import type { TaskDriver } from '../tasks/driver.js';
import type { Worker } from '../tasks/worker.js';
import { CALL_TIMEOUT_MS, type Session } from './session.js';

/** With the longest errors, this stays under the 4 MiB that a stock manager takes. */
const MAX_BATCH = 500;
/** Each report is a write on every manager, so a status that nothing waits for is given this long to be overtaken. */
const PASSING_MS = 500;

/**
 * Starts after a complete set of assignments, which shows what the managers have stored: a status that an earlier
 * session acknowledged may not be there.
 */
export async function reportStatuses(clock: Clock, worker: Worker, { id, channel, signal }: Session): Promise<void> {
  const dispatcher = channel.client(DispatcherDefinition);
  const wakeup = new Wakeup();
  const unsent = new Set([...worker.drivers.values()].filter(isAhead));
  let due = unsent.size > 0;
  let timer: Timer | undefined;
  const send = (): void => {
    due = true;
    wakeup.wake();
  };
  worker.statusChanged.add((driver) => {
    unsent.add(driver);
    if (!driver.passing) send();
    else timer ??= clock.after(PASSING_MS, send);
  }, signal);
  onAbort(signal, () => timer?.cancel());

  while (!signal.aborted) {
    while (!due && !signal.aborted) await wakeup.wait(signal);
    await nextTurn(clock);
    const updates = [];
    for (const driver of unsent) {
      unsent.delete(driver);
      if (!driver.unwanted && updates.push({ taskId: driver.task.id, status: driver.status }) === MAX_BATCH) break;
    }
    due = unsent.size > 0;
    timer?.cancel();
    timer = undefined;
    if (updates.length === 0) continue;
    // Longer than a heartbeat's, which finds a dead manager first: this call may wait for a busy store.
    await dispatcher.updateTaskStatus({ sessionId: id, updates }, { signal, timeoutMs: 6 * CALL_TIMEOUT_MS });
  }
}

function isAhead({ status, task: { status: stored } }: TaskDriver): boolean {
  if (status.state !== stored?.state) return status.state > (stored?.state ?? 0);
  return status.message !== stored.message || status.err !== stored.err;
}
