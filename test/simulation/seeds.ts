import { expect, it } from 'vitest';
import { simulate } from './simulate.js';

const SEEDS_PER_TEST = 20;

/** Seeds are split over files, so that each core takes some. */
export function testSeeds(first, count) {
  for (let from = first; from < first + count; from += SEEDS_PER_TEST) {
    it(`holds every invariant and converges, for seeds ${from} to ${from + SEEDS_PER_TEST - 1}`, async () => {
      let acknowledged = 0;
      for (let seed = from; seed < from + SEEDS_PER_TEST; seed++) {
        const run = await simulate(seed);
        expect(run.failure, `npm run simulate -- --seed ${seed}\n${run.trace.slice(-25).join('\n')}\n`).toBeUndefined();
        acknowledged += run.acknowledged;
      }
      expect(acknowledged).toBeGreaterThan(10 * SEEDS_PER_TEST);
    });
  }

  it('replays a seed exactly', async () => {
    const options = { verbose: true };
    const run = await simulate(first, options);
    expect(run.trace.length).toBeGreaterThan(100);
    expect(await simulate(first, options)).toEqual(run);
  });
}
