import { expect, test } from 'vitest';
import { whoStopped } from './outside-stop.js';

const found = { Id: 'c', Config: { StopSignal: 'SIGQUIT' }, State: { FinishedAt: new Date(5000).toISOString() } };
const event = (Action, ms, signal, ID = 'c') => ({ Action, timeNano: ms * 1e6, Actor: { ID, Attributes: { signal } } });
const busy = Array.from({ length: 256 }, () => event('exec_die', 9000, undefined, 'other'));

test.each([
  ['it exited', { events: [event('die', 5001)] }, undefined],
  ['its exit is not logged yet', { events: [event('start', 1000)] }, undefined],
  ['it was told to reload', { events: [event('kill', 4000, '1'), event('die', 5001)] }, undefined],
  ['another was stopped', { events: [event('kill', 4000, '15', 'other'), event('die', 5001)] }, undefined],
  ['it got its stop signal', { events: [event('kill', 4000, '3'), event('die', 5001)] }, 'through'],
  ['the Engine restarted', { events: [] }, 'with'],
  ['it outlived the Engine', { events: [], liveRestore: true }, undefined],
  ['the Engine has been busy', { events: busy, startedAt: 100 }, undefined],
  ['the Engine restarted and has been busy', { events: busy, startedAt: 6000 }, 'with'],
])('%s', (_, past, expected) => {
  expect(whoStopped(found, past)?.match(/stopped (\w+)/)[1]).toBe(expected);
});
