import { setTimeout as sleep } from 'node:timers/promises';

export { sleep };
export const now = () => performance.now();
export const round = (value, digits = 1) => Number(value.toFixed(digits));
export const seconds = (ms) => round(ms / 1000, 2);
export const range = (length) => Array.from({ length }, (_, i) => i);
export const describe = (error) => [error.method, error.message.slice(0, 160)].filter(Boolean).join(': ');

/** Counts errors by message, with node and object ids blanked so that alike errors fall together. */
export function tally(counts, error) {
  const key = describe(error)
    .replace(/\b[a-z0-9]{25}\b/g, 'ID')
    .replace(/ after [\d.]+s.*/, '');
  counts[key] = (counts[key] ?? 0) + 1;
}

/** Nearest-rank percentiles: with fewer than 100 samples, p99 is the maximum. */
export function percentiles(samples) {
  if (samples.length === 0) return null;
  const sorted = samples.toSorted((a, b) => a - b);
  const at = (share) => round(sorted[Math.ceil(share * sorted.length) - 1]);
  return { p50: at(0.5), p99: at(0.99), max: at(1) };
}

/** Runs `work` on every item, `width` at a time, and starts no more after a failure or an abort. */
export async function pool(items, width, signal, work) {
  const results = [];
  let next = 0;
  await Promise.all(
    range(width).map(async () => {
      while (next < items.length) {
        signal.throwIfAborted();
        const i = next++;
        results[i] = await work(items[i]).catch((error) => {
          next = items.length;
          throw error;
        });
      }
    }),
  );
  return results;
}

/** Polls an in-memory condition. Figures come from timestamps taken on arrival, not from this poll. */
export async function until(signal, condition) {
  while (!condition()) {
    signal.throwIfAborted();
    await sleep(5);
  }
}

export async function retry(attempts, signal, work) {
  for (let attempt = 1; ; attempt++) {
    signal.throwIfAborted();
    try {
      return await work(attempt);
    } catch (error) {
      if (attempt === attempts) throw error;
      await sleep(500);
    }
  }
}
