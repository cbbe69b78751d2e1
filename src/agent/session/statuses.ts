// Tells the manager what has become of the tasks: the newest status of each, in batches.
import { DispatcherDefinition } from '../../api/swarmkit.js';
import type { Clock } from '../../runtime/clock.js';
import { nextTurn, Wakeup } from '../../runtime/waiting.js';
import type { TaskDriver } from '../tasks/driver.js';
import type { Worker } from '../tasks/worker.js';
import { CALL_TIMEOUT_MS, type Session } from './session.js';

/** With the longest errors, this stays under the 4 MiB that a stock manager takes. */
const MAX_BATCH = 500;

/**
 * Starts after a complete set of assignments, which shows what the managers have stored: a status that an earlier
 * session acknowledged may not be there.
 */
export async function reportStatuses(clock: Clock, worker: Worker, { id, channel, signal }: Session): Promise<void> {
  const dispatcher = channel.client(DispatcherDefinition);
  const wakeup = new Wakeup();
  const unsent = new Set([...worker.drivers.values()].filter(isAhead));
  worker.statusChanged.add((driver) => {
    unsent.add(driver);
    wakeup.wake();
  }, signal);

  while (!signal.aborted) {
    if (unsent.size === 0) await wakeup.wait(signal);
    await nextTurn(clock);
    const updates = [];
    for (const driver of unsent) {
      unsent.delete(driver);
      if (!driver.unwanted && updates.push({ taskId: driver.task.id, status: driver.status }) === MAX_BATCH) break;
    }
    if (updates.length === 0) continue;
    // Longer than a heartbeat's, which finds a dead manager first: this call may wait for a busy store.
    await dispatcher.updateTaskStatus({ sessionId: id, updates }, { signal, timeoutMs: 6 * CALL_TIMEOUT_MS });
  }
}

function isAhead({ status, task: { status: stored } }: TaskDriver): boolean {
  if (status.state !== stored?.state) return status.state > (stored?.state ?? 0);
  return status.message !== stored.message || status.err !== stored.err;
}
