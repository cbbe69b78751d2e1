// Judges how far a service has come since a write to it.

import { equal } from '../../api/equal.js';
import { labelsOf, own } from '../../api/objects.js';
import { type Service, type Task, TaskState, UpdateStatus_UpdateState as Update } from '../../api/swarmkit.js';
import { toMillis } from '../../api/time.js';
import { updateConfigOf } from '../../model/defaults.js';
import { HELD_WORDS as HELD } from '../../model/rollout-status.js';
import { hasEnded, isGlobal, isJob, isOfCurrentRun, isWanted, stateOf } from '../../model/tasks.js';
import type { Counts } from './status.js';

export interface Sight {
  /** As the write left it. */
  readonly written: Service;
  readonly service: Service;
  readonly counts: Counts;
  /** The tasks that run the service's present spec, ended ones too. */
  readonly tasks: readonly Task[];
  /** The IDs of tasks that are being moved, which do not count although their spec is right. */
  readonly leaving: ReadonlySet<string>;
}

export interface Assessment {
  /** `held` is neither success nor failure: the service waits for a schedule or a person. */
  readonly state: 'working' | 'converged' | 'held' | 'failed';
  /** How long the state must last to be believed. */
  readonly settleMs: number;
  readonly done: number;
  readonly total: number;
  readonly note: string;
  /** The tasks that are still on their way. */
  readonly pending: readonly Task[];
  /** The latest error of a task. */
  readonly problem: string;
}

/** A stock leader replaces a failed task in a second write, so a slot can look abandoned for a moment. */
const GIVEN_UP_AFTER_MS = 1000;

/** The tasks that ended by themselves in a slot that has nothing else to show. */
function unreplaced(tasks: readonly Task[], { spec }: Service): Task[] {
  const slotOf = (task: Task): string | number => (isGlobal(spec) ? task.nodeId : task.slot);
  const succeeded = (task: Task): boolean => isJob(spec) && stateOf(task) === TaskState.COMPLETE;
  const filled = new Set(tasks.filter((task) => !hasEnded(task) || succeeded(task)).map(slotOf));
  const endings = [TaskState.COMPLETE, TaskState.FAILED, TaskState.REJECTED];
  return tasks.filter(
    (task) => endings.includes(stateOf(task)) && task.desiredState !== TaskState.REMOVE && !filled.has(slotOf(task)),
  );
}

export function assess({ written, service, counts, tasks: all, leaving }: Sight): Assessment {
  const { spec, updateStatus } = service;
  const job = isJob(spec);
  const tasks = job ? all.filter((task) => isOfCurrentRun(service, task)) : all;
  const isNew = (task: Task): boolean => toMillis(task.meta?.createdAt) >= toMillis(written.meta?.updatedAt);
  const live = tasks.filter((task) => isWanted(task) && !hasEnded(task));
  const running = live.filter((task) => stateOf(task) === TaskState.RUNNING && !leaving.has(task.id));
  const pending = job ? live : live.filter((task) => stateOf(task) < TaskState.RUNNING);
  const done = job ? counts.completedTasks : Math.min(running.length, counts.runningTasks);
  const places = new Set(tasks.filter((task) => isWanted(task) || job || isNew(task)).map(({ nodeId }) => nodeId)).size;
  const total =
    spec?.replicated?.replicas ?? spec?.replicatedJob?.totalCompletions ?? (job ? places : counts.desiredTasks);
  const givenUp = unreplaced(tasks, service);
  const failures = tasks.filter(
    (task) => task.status?.err && (hasEnded(task) ? isNew(task) || givenUp.includes(task) : isWanted(task)),
  );
  const latest = failures.toSorted((a, b) => toMillis(b.status?.timestamp) - toMillis(a.status?.timestamp))[0];
  const problem = latest?.status?.err ?? '';
  const result = (state: Assessment['state'], note: string, settleMs = 0): Assessment => ({
    state,
    settleMs,
    done,
    total,
    note,
    pending,
    problem,
  });
  const message = updateStatus?.message ?? '';

  switch (updateStatus?.state) {
    case Update.PAUSED:
    case Update.ROLLBACK_PAUSED:
      return result(message.startsWith(HELD) ? 'held' : 'failed', message || 'the update is paused');
    case Update.ROLLBACK_STARTED:
      return result('working', 'rolling back');
    case Update.UPDATING:
      return result('working', 'updating');
    case Update.ROLLBACK_COMPLETED:
      if (!equal(spec?.task, written.spec?.task)) return result('failed', 'the update failed and was rolled back');
  }
  if (job && own(labelsOf(service), 'starling.cron')) return result('held', 'it runs on its schedule');
  if (job && done >= total && live.length === 0) return result('converged', 'completed');
  const short = done < total || (total === 0 && !spec?.replicated);
  if (short && givenUp.length > 0 && pending.length === 0)
    return result('failed', 'its tasks have ended, and its restart policy starts no more', GIVEN_UP_AFTER_MS);
  if (job || done !== total || counts.runningTasks !== total) return result('working', '');
  // An update has watched its own tasks for that long already.
  const watched =
    updateStatus?.completedAt !== undefined && toMillis(updateStatus.completedAt) >= toMillis(written.meta?.updatedAt);
  return result(
    'converged',
    'converged',
    watched || !running.some(isNew) ? 0 : toMillis(updateConfigOf(spec?.update).monitor),
  );
}
