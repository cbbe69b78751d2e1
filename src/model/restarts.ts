// The restart policy: whether a task that ended is replaced, and after how long.

import { RestartPolicy_RestartCondition as Condition, type Service, type Task, TaskState } from '../api/swarmkit.js';
import { toMillis } from '../api/time.js';
import { restartPolicyOf } from './defaults.js';
import { policyOf } from './labels.js';
import { createdAt, recordOf, statusTime, type TaskRecord } from './task-record.js';
import { stateOf } from './tasks.js';

/** A run of this length is no part of a crash loop. Under a backoff it is the longest delay, within these bounds. */
const STABLE_MS = 10_000;
const LONGEST_STABLE_MS = 60_000;
/** A crash loop with no delay is slowed after this many short runs, or it would take all of the leader's time. */
const FREE_RESTARTS = 3;
const FIRST_BRAKE_MS = 100;
const FULL_BRAKE_MS = 1000;

/** It ended by itself, and not because it was told to or its node was lost. */
export function hasExited(task: Task): boolean {
  const state = stateOf(task);
  return state === TaskState.COMPLETE || state === TaskState.FAILED || state === TaskState.REJECTED;
}

/** A stock leader leaves no record, but keeps the earlier attempts. */
function restartsUpTo(tasks: readonly Task[], last: Task): Task[] {
  return tasks.slice(0, tasks.indexOf(last) + 1).filter((task, position) => {
    if (recordOf(task).born !== undefined) return recordOf(task).cause === 'restart';
    const before = tasks[position - 1];
    return before !== undefined && hasExited(before) && before.specVersion?.index === last.specVersion?.index;
  });
}

export function attemptOf(tasks: readonly Task[], task: Task): number {
  const { born, attempt } = recordOf(task);
  return attempt ?? (born === undefined ? restartsUpTo(tasks, task).length : 0);
}

function restartsSince(tasks: readonly Task[], task: Task, time: number): Task[] {
  const attempts = attemptOf(tasks, task);
  const restarts = attempts > 0 ? restartsUpTo(tasks, task).slice(-attempts) : [];
  return restarts.filter((restart) => createdAt(restart) > time);
}

/** The answer does not change with time, so a slot that has given up stays so. */
export function mayRestart(tasks: readonly Task[], task: Task): boolean {
  const { condition, maxAttempts, window } = restartPolicyOf(task.spec);
  if (condition === Condition.NONE) return false;
  if (condition === Condition.ON_FAILURE && stateOf(task) === TaskState.COMPLETE) return false;
  if (maxAttempts === 0 || !hasExited(task)) return true;
  if (toMillis(window) <= 0) return attemptOf(tasks, task) < maxAttempts;
  return restartsSince(tasks, task, statusTime(task) - toMillis(window)).length < maxAttempts;
}

/** The old tasks that `mayRestart` may yet count when `task` ends. */
export function countedAttempts(tasks: readonly Task[], task: Task): readonly Task[] {
  const { maxAttempts, window } = restartPolicyOf(task.spec);
  if (maxAttempts === 0) return [];
  if (recordOf(task).born === undefined) return tasks.slice(-maxAttempts - 1);
  if (toMillis(window) <= 0) return [];
  return restartsSince(tasks, task, createdAt(task) - toMillis(window)).slice(-maxAttempts);
}

/** The delay before the replacement of a task that ended, and the streak that it carries on. */
export function restartDelay(service: Service, task: Task): Pick<TaskRecord, 'wait' | 'streak'> {
  const delay = Math.max(0, toMillis(restartPolicyOf(task.spec).delay));
  const { restartMaxDelay } = policyOf(service.spec?.annotations);
  const { startedAt, streak: earlier = 0 } = recordOf(task);
  const stable = Math.min(Math.max(restartMaxDelay ?? 0, STABLE_MS), LONGEST_STABLE_MS);
  const streak = startedAt !== undefined && statusTime(task) - startedAt >= stable ? 0 : earlier;
  const brake = streak < FREE_RESTARTS ? 0 : Math.min(FIRST_BRAKE_MS * 2 ** (streak - FREE_RESTARTS), FULL_BRAKE_MS);
  const backoff = Math.min(Math.max(delay, FIRST_BRAKE_MS) * 2 ** streak, restartMaxDelay ?? 0);
  return { wait: Math.max(delay, restartMaxDelay ? backoff : brake), streak: streak + 1 };
}

/** How long after its creation a task that is held at READY may start. */
export function waitOf(tasks: readonly Task[], task: Task): number {
  const { born, wait = 0 } = recordOf(task);
  if (born !== undefined) return wait;
  return restartsUpTo(tasks, task).includes(task) ? toMillis(restartPolicyOf(task.spec).delay) : 0;
}
