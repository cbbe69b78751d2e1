import { expect, test } from 'vitest';
import { SimulatedClock } from '../../test/support/runtime.js';
import { LONGEST_CLAIM_MS, LONGEST_PAUSE_MS } from '../runtime/right-of-way.js';
import { Turnstile } from '../runtime/turnstile.js';
import { deferred, nextTurn } from '../runtime/waiting.js';
import { RAW_METHODS } from './catalog.js';
import { changesFirst } from './changes-first.js';

function setUp() {
  const clock = new SimulatedClock();
  function open(name) {
    const answer = deferred();
    changesFirst(clock, () => answer.promise)(RAW_METHODS.get(`/docker.swarmkit.v1.${name}`), undefined, {});
    return answer;
  }
  /** How long a job waits for its next slice. */
  async function pause(wait = () => nextTurn(clock)) {
    const start = clock.monotonic();
    await clock.run(wait());
    return clock.monotonic() - start;
  }
  return { clock, open, pause };
}

test.each(['resolve', 'reject'])('a long job pauses for a change, until the answer: %s', async (settle) => {
  const { clock, open, pause } = setUp();
  clock.after(3, open('Control/CreateService')[settle]);
  expect(await pause()).toBe(3);
  expect(await pause()).toBe(0);
  expect(clock.pendingTimers).toBe(0);
});

test('it waits for the last of several', async () => {
  const { clock, open, pause } = setUp();
  for (const ms of [2, 6]) clock.after(ms, open('Control/UpdateNode').resolve);
  expect(await pause()).toBe(6);
});

test.each(['Control/ListTasks', 'Dispatcher/UpdateTaskStatus'])('%s makes nothing wait', async (name) => {
  const { open, pause } = setUp();
  open(name);
  expect(await pause()).toBe(0);
});

test('a change that hangs slows a job and a turnstile, never stops them, and soon loses its right', async () => {
  const { clock, open, pause } = setUp();
  const turnstile = new Turnstile(clock, 1);
  open('Control/CreateService');
  expect(await pause()).toBe(LONGEST_PAUSE_MS);
  expect(await pause(() => turnstile.pass() ?? turnstile.pass())).toBe(LONGEST_PAUSE_MS);
  await clock.advance(LONGEST_CLAIM_MS);
  expect(await pause()).toBe(0);
});

test.each([5, 50, 150])('changes in a row that take %i ms each leave the jobs a third of the time', async (ms) => {
  const { clock, open } = setUp();
  (function change() {
    const answer = open('Control/UpdateService');
    clock.after(ms, answer.resolve);
    answer.promise.then(change);
  })();
  const [total, slice] = [10_000, 1];
  let worked = 0;
  while (clock.monotonic() < total) {
    await clock.run(nextTurn(clock));
    await clock.advance(slice);
    worked += slice;
  }
  expect(worked / total).toBeGreaterThan(0.3);
  expect(worked / total).toBeLessThan(0.5);
});
