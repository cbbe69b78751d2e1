import { expect, test } from 'vitest';
import { Service, Task, TaskState, UpdateStatus_UpdateState } from '../../api/swarmkit.js';
import { assess } from './convergence.js';

const { PENDING, READY, RUNNING, FAILED, SHUTDOWN } = TaskState;

/** Each task is its slot and state, and was made before the write unless a time follows. */
function judged(tasks, { leaving = [], updateStatus, runningTasks } = {}) {
  const service = Service.create({
    meta: { updatedAt: { seconds: 10 } },
    spec: { replicated: { replicas: 2 } },
    updateStatus,
  });
  const made = tasks.map(([slot, state, seconds = 0], i) =>
    Task.create({
      id: `t${i}`,
      slot,
      meta: { createdAt: { seconds } },
      desiredState: state > RUNNING ? SHUTDOWN : RUNNING,
      status: { state, err: state === FAILED ? 'exit 1' : '' },
    }),
  );
  const counts = {
    desiredTasks: 2,
    completedTasks: 0,
    runningTasks: runningTasks ?? tasks.filter(([, state]) => state === RUNNING).length,
  };
  return assess({ written: service, service, counts, tasks: made, leaving: new Set(leaving) });
}

test('only new tasks are watched for the monitor period', () => {
  expect(
    judged([
      [1, RUNNING],
      [2, RUNNING],
    ]),
  ).toMatchObject({ state: 'converged', settleMs: 0 });
  expect(
    judged([
      [1, RUNNING],
      [2, RUNNING, 10],
    ]),
  ).toMatchObject({ state: 'converged', settleMs: 5000 });
});

test('a task on a node that is down does not count, nor one that should have stopped', () => {
  for (const runningTasks of [1, 3])
    expect(
      judged(
        [
          [1, RUNNING],
          [2, RUNNING],
        ],
        { runningTasks },
      ).state,
    ).toBe('working');
});

test('a crash loop goes on, and a slot that was given up fails, however long ago', () => {
  expect(
    judged([
      [1, RUNNING],
      [2, FAILED, 10],
      [2, READY, 11],
    ]),
  ).toMatchObject({ state: 'working', problem: 'exit 1' });
  expect(
    judged([
      [1, PENDING],
      [2, FAILED],
    ]).state,
  ).toBe('working');
  expect(
    judged([
      [1, RUNNING],
      [2, FAILED],
    ]),
  ).toMatchObject({ state: 'failed', problem: 'exit 1' });
});

test('a task that waits for its turn to move is neither done nor a failure', () => {
  const tasks = [
    [1, RUNNING],
    [2, RUNNING],
    [2, FAILED, 10],
  ];
  expect(judged(tasks, { leaving: ['t1'] })).toMatchObject({ state: 'working', done: 1 });
});

test('a paused update fails, unless it is held at its canary', () => {
  const paused = (message) => judged([], { updateStatus: { state: UpdateStatus_UpdateState.PAUSED, message } }).state;
  expect([paused('update paused due to failure'), paused('update held after the canary (1 of 2 tasks)')]).toEqual([
    'failed',
    'held',
  ]);
});
