import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Semaphore } from './semaphore.js';
import { deferred } from './waiting.js';

test('jobs beyond the limit wait in order, and one that fails gives up its place', async () => {
  const semaphore = new Semaphore(2);
  const gates = Array.from({ length: 4 }, () => deferred());
  const begun = [];
  const jobs = gates.map((gate, i) => semaphore.run(() => begun.push(i) && gate.promise).catch(String));
  await nextTurn();
  expect(begun).toEqual([0, 1]);
  gates[1].reject(new Error('no'));
  await nextTurn();
  expect(begun).toEqual([0, 1, 2]);
  for (const gate of gates) gate.resolve('done');
  expect(await Promise.all(jobs)).toEqual(['done', 'Error: no', 'done', 'done']);
});
