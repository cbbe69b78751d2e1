import { expect, test } from 'vitest';
import { SimulatedClock } from '../../test/support/runtime.js';
import { Task, TaskState } from '../api/swarmkit.js';
import { FLOOD_TASKS, LONGEST_REST_MS, Pacer } from './pacer.js';

const taskIn = (state) => Task.create({ status: { state }, desiredState: TaskState.RUNNING });
const changes = (count, before, after) => Array(count).fill({ kind: 'task', before, after });
const FLOOD = changes(FLOOD_TASKS, undefined, taskIn(TaskState.ASSIGNED));

function start(committed) {
  const clock = new SimulatedClock();
  const term = new AbortController();
  const head = { busy: false, signal: term.signal };
  const pacer = new Pacer(clock, head);
  pacer.committed(committed);
  const restMs = async () => {
    const before = clock.monotonic();
    await clock.run(pacer.rest());
    return clock.monotonic() - before;
  };
  return { clock, term, head, restMs };
}

test.each([
  ['a few new tasks', FLOOD.slice(1)],
  ["nodes' own reports", changes(1000, taskIn(TaskState.ASSIGNED), taskIn(TaskState.RUNNING))],
  ['tasks that have no node', changes(1000, undefined, taskIn(TaskState.PENDING))],
])('%s hold no message back', async (_, committed) => {
  expect(await start(committed).restMs()).toBe(0);
});

test('a node rests until the flood is over, and then no more', async () => {
  const { clock, head, restMs } = start(FLOOD);
  head.busy = true;
  clock.after(510, () => Object.assign(head, { busy: false }));
  expect(await restMs()).toBeCloseTo(525, -1.5);
  expect(await restMs()).toBe(0);
});

test('a flood that never ends holds a message back for a limited time', async () => {
  const { head, restMs } = start(FLOOD);
  head.busy = true;
  expect(await restMs()).toBe(LONGEST_REST_MS);
});

test('the end of the term ends a rest', async () => {
  const { clock, term, head, restMs } = start(FLOOD);
  head.busy = true;
  clock.after(100, () => term.abort());
  expect(await restMs()).toBe(100);
});
