import { expect, test } from 'vitest';
import { Mutex } from './mutex.js';

test('jobs run one at a time and in order, also after one has failed', async () => {
  const mutex = new Mutex();
  const steps = [];
  const job = (name) => async () => {
    steps.push(`${name} starts`);
    await new Promise(setImmediate);
    steps.push(`${name} ends`);
    if (name === 'a') throw new Error('failed');
    return name;
  };
  const results = Promise.allSettled([mutex.run(job('a')), mutex.run(job('b'))]);
  await mutex.idle();
  expect(steps).toEqual(['a starts', 'a ends', 'b starts', 'b ends']);
  expect(await results).toMatchObject([{ reason: { message: 'failed' } }, { value: 'b' }]);
});
