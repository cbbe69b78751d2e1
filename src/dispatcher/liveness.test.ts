import { beforeEach, expect, test } from 'vitest';
import { SimulatedClock } from '../../test/support/runtime.js';
import { NodeStatus_State } from '../api/swarmkit.js';
import { Liveness } from './liveness.js';

const PERIOD = 5000;
const NODES = Array.from({ length: 100 }, (_, i) => `n${i}`);
let clock;
let liveness;
let states;
let reached;

beforeEach(() => {
  clock = new SimulatedClock();
  states = new Map();
  reached = new Set();
  liveness = new Liveness({
    clock,
    periodMs: () => PERIOD,
    isManager: (id) => id.startsWith('m'),
    isReached: (id) => reached.has(id),
    onSilent: (id, state) => states.set(id, state),
  });
});

/** The first `alive` nodes send heartbeats, spread evenly over each period. */
async function run(periods, alive) {
  for (let period = 0; period < periods; period++) {
    for (const [i, id] of NODES.entries()) {
      if (i < alive) {
        liveness.heard(id);
        states.delete(id);
      }
      await clock.advance(PERIOD / NODES.length);
    }
  }
}

const count = (state) => [...states.values()].filter((each) => each === state).length;

test('a minority that falls silent is marked down on time', async () => {
  await run(1, 100);
  await run(3, 60);
  expect(count(NodeStatus_State.DOWN)).toBe(40);
});

test('a majority is marked down a few at a time, and no more once it is back', async () => {
  await run(1, 100);
  await run(3, 20);
  expect([count(NodeStatus_State.DOWN), count(NodeStatus_State.UNKNOWN)]).toEqual([0, 80]);
  await run(6, 20);
  expect(count(NodeStatus_State.DOWN)).toBe(10);
  await run(6, 100);
  expect(states.size).toBe(0);
});

test('a majority that stays away is down in the end', async () => {
  await run(1, 100);
  await clock.advance(6 * 60_000);
  expect(count(NodeStatus_State.DOWN)).toBe(100);
  expect(clock.pendingTimers).toBe(0);
});

test('the brake also holds when a new leader hears from no one', async () => {
  liveness.expect(NODES);
  await clock.advance(10 * PERIOD);
  expect(count(NodeStatus_State.DOWN)).toBe(5);
});

test('managers do not hide that most workers are silent', async () => {
  const managers = ['m1', 'm2', 'm3'];
  for (const id of [...managers, 'n1', 'n2', 'n3']) liveness.heard(id);
  await clock.advance(2 * PERIOD);
  for (const id of managers) liveness.heard(id);
  await clock.advance(PERIOD);
  expect([count(NodeStatus_State.DOWN), count(NodeStatus_State.UNKNOWN)]).toEqual([0, 3]);
});

test('a leader that stood still does not blame the nodes', async () => {
  liveness.heard('n0');
  const { monotonic } = clock;
  clock.monotonic = () => monotonic() + 60_000;
  await clock.advance(3 * PERIOD);
  expect(states.size).toBe(0);
  await clock.advance(3 * PERIOD);
  expect(states.get('n0')).toBe(NodeStatus_State.DOWN);
});

test('a silent node is down only once no other node reaches its tasks', async () => {
  reached.add('n99');
  await run(1, 100);
  await run(10, 98);
  expect([states.get('n98'), states.get('n99')]).toEqual([NodeStatus_State.DOWN, NodeStatus_State.DISCONNECTED]);
  reached.clear();
  await run(1, 98);
  expect(states.get('n99')).toBe(NodeStatus_State.DOWN);
});
