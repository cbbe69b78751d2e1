// Work that runs in the background is started here, so that none can die unnoticed.
import { isNotLeading } from '../api/errors.js';
import type { Runtime } from './runtime.js';
import { Backoff, sleep } from './waiting.js';

const FIRST_RESTART_MS = 200;
const LONGEST_RESTART_MS = 30_000;

/**
 * Starts `loop` now, and again after each error that escapes it, until it returns or the signal aborts. So it must be
 * safe to start over. The promise never rejects.
 */
export async function supervise(
  { clock, log, random }: Runtime,
  name: string,
  signal: AbortSignal,
  loop: () => Promise<unknown>,
): Promise<void> {
  const backoff = new Backoff(random, FIRST_RESTART_MS, LONGEST_RESTART_MS);
  do {
    const started = clock.monotonic();
    try {
      await loop();
      return;
    } catch (err) {
      if (signal.aborted) return;
      // A leader that hands over refuses writes for a moment before its term ends.
      if (!isNotLeading(err)) log.error({ err, loop: name }, 'a background loop failed, and will be started again');
      if (clock.monotonic() - started > LONGEST_RESTART_MS) backoff.reset();
      await sleep(clock, backoff.next(), signal);
    }
  } while (!signal.aborted);
}

/**
 * For work that cannot start over. Its failure is thrown where nothing catches it, which ends the process. Containers
 * keep running, and the next process takes them up from what is on disk.
 */
export function exitOnFailure({ clock, log }: Runtime, name: string, work: Promise<unknown>): void {
  work.catch((err: unknown) => {
    log.error({ err, loop: name }, 'a background loop failed and cannot be started again, so this process ends');
    clock.defer(() => {
      throw err;
    });
  });
}
