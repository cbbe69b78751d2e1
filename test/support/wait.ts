import { setTimeout as sleep } from 'node:timers/promises';

/** Repeats `check` until it neither throws nor gives false, undefined or null, and returns what it gave. */
export async function eventually(check, timeoutMs = 60_000) {
  const deadline = Date.now() + timeoutMs;
  for (let pause = 20; ; pause = Math.min(pause * 1.5, 250)) {
    try {
      const result = await check();
      if (result !== false && result !== undefined && result !== null) return result;
      throw new Error(`still ${result} after ${timeoutMs} ms: ${check}`);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
    await sleep(pause);
  }
}

/** Repeats assertions until they pass. */
export function eventuallyPasses(assertions, timeoutMs = undefined) {
  return eventually(async () => {
    await assertions();
    return true;
  }, timeoutMs);
}
