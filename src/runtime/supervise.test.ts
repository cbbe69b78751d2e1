import { expect, test } from 'vitest';
import { simulatedRuntime } from '../../test/support/runtime.js';
import { notLeading } from '../api/errors.js';
import { exitOnFailure, supervise } from './supervise.js';

test('a loop that dies is logged and started again, ever more slowly, until its signal aborts', async () => {
  const runtime = simulatedRuntime();
  const life = new AbortController();
  let starts = 0;
  const done = supervise(runtime, 'broken', life.signal, async () => {
    starts++;
    throw new Error('bug');
  });
  expect(starts).toBe(1);
  await runtime.clock.advance(60_000);
  expect(starts).toBeGreaterThan(5);
  expect(starts).toBeLessThan(15);
  expect(runtime.log.errors()).toMatchObject(Array(starts).fill({ loop: 'broken', err: { message: 'bug' } }));
  life.abort();
  await done;
  expect(runtime.clock.pendingTimers).toBe(0);
});

test('a loop that returns, or that fails because it was stopped, is left alone', async () => {
  const runtime = simulatedRuntime();
  const life = new AbortController();
  await supervise(runtime, 'finite', life.signal, async () => {});
  await supervise(runtime, 'stopped', life.signal, async () => {
    life.abort();
    life.signal.throwIfAborted();
  });
  expect(runtime.log.lines).toEqual([]);
});

test('a write that a leader refuses while it hands over is tried again, and is no error', async () => {
  const runtime = simulatedRuntime();
  let starts = 0;
  const loop = async () => ++starts < 3 && Promise.reject(notLeading());
  await runtime.clock.run(supervise(runtime, 'writer', new AbortController().signal, loop));
  expect([starts, runtime.log.errors()]).toEqual([3, []]);
});

test('work that cannot start over throws its error into the event loop', async () => {
  const runtime = simulatedRuntime();
  exitOnFailure(runtime, 'vital', Promise.reject(new Error('bug')));
  await expect(runtime.clock.advance()).rejects.toThrow('bug');
  expect(runtime.log.errors()).toMatchObject([{ loop: 'vital' }]);
});
