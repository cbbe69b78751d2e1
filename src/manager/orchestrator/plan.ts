// What reconcilers are given, and what they answer with.
import type { Rollout, StoredFallback, StoredJobRuns } from '../../api/starling.js';
import type { JobStatus, Task, TaskState, UpdateStatus } from '../../api/swarmkit.js';
import type { Failure } from '../../model/rollback.js';
import type { Transition, Versioned } from '../../model/rollout.js';
import type { TaskRecord } from '../../model/task-record.js';
import type { View } from '../../model/view.js';

export interface Context extends Transition {
  readonly view: View;
  /** The last version that fully ran, while the present one has yet to. */
  readonly fallback?: Versioned;
  readonly now: number;
  /** Tasks kept for each slot. Below zero, all are. */
  readonly historyLimit: number;
}

/** A slot's number, or in the global modes its node's ID. */
export type SlotKey = number | string;

export interface Slot {
  readonly key: SlotKey;
  /** Oldest first. */
  readonly tasks: readonly Task[];
}

/** What a task takes from a version of its service. */
export type TaskVersion = Pick<Task, 'spec' | 'specVersion' | 'serviceAnnotations'>;

/**
 * Each edit is a transaction of its own, since two tasks with a large spec may not fit in one. So every prefix of
 * a plan must be a state that the next leader can go on from: a replacement is created before its forerunner stops.
 */
export type Edit =
  | {
      readonly do: 'create';
      readonly slot: SlotKey;
      readonly desired: TaskState;
      readonly record?: TaskRecord;
      /** The version to run in place of the service's. */
      readonly like?: TaskVersion;
    }
  | { readonly do: 'desire'; readonly id: string; readonly desired: TaskState }
  | { readonly do: 'record'; readonly id: string; readonly record: TaskRecord }
  | { readonly do: 'delete'; readonly id: string }
  | { readonly do: 'run'; readonly jobStatus: JobStatus }
  | { readonly do: 'phase'; readonly rollout: Rollout; readonly updateStatus: UpdateStatus | undefined }
  /** The update's failure action. If the rollback is refused, the update pauses. */
  | { readonly do: 'roll-back'; readonly failure: Failure }
  | { readonly do: 'save-fallback'; readonly fallback: StoredFallback }
  | { readonly do: 'save-runs'; readonly runs: StoredJobRuns };

export interface Plan {
  readonly edits: readonly Edit[];
  /** When to look again although nothing changed. */
  readonly wakeAt?: number;
  /** It depends on other services, so it is made again when one of these, or a task of one, changes. */
  readonly awaits?: readonly string[];
}

export const NOTHING: Plan = { edits: [] };

export const desire = ({ id }: Task, desired: TaskState): Edit => ({ do: 'desire', id, desired });
export const annotate = ({ id }: Task, record: TaskRecord): Edit => ({ do: 'record', id, record });
export const remove = ({ id }: Task): Edit => ({ do: 'delete', id });

/** When a period ends, or undefined if it has. One that starts far ahead was timed by a wrong clock, and is over. */
export function endOf(start: number | undefined, length: number, now: number): number | undefined {
  if (start === undefined || length <= 0 || start - now > length) return undefined;
  return start + length > now ? start + length : undefined;
}

export function earliest(...times: (number | undefined)[]): number | undefined {
  return times.reduce((first, time) => (first === undefined || (time ?? first) < first ? time : first), undefined);
}
