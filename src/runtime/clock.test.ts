import { expect, onTestFinished, test, vi } from 'vitest';
import { systemClock } from './clock.js';

test('a time that has passed is no negative delay, of which newer Nodes warn on stderr', () => {
  const spy = vi.spyOn(globalThis, 'setTimeout');
  onTestFinished(() => spy.mockRestore());
  const callback = () => {};
  systemClock.after(-3, callback).cancel();
  expect(spy).toHaveBeenCalledWith(callback, 0);
});
