// How a job's latest run has gone, and when the next is due.
import { type JobRuns, JobRuns_Outcome as Outcome, StoredJobRuns } from '../../api/starling.js';
import type { Service, Timestamp } from '../../api/swarmkit.js';
import { toMillis, toTimestamp } from '../../api/time.js';
import { nextTick } from '../cron.js';
import { policyOf } from '../labels.js';
import { Records } from '../records.js';
import { statusTime } from '../task-record.js';
import { isGlobal } from '../tasks.js';
import type { View } from '../view.js';
import { awaitsFirstTick, desiredOf } from './counts.js';
import type { SlotState } from './slots.js';

const FORMAT = 1;
const OVERDUE_AFTER_MS = 60_000;

/** By the service's ID. */
export const JOB_RUNS = new Records('starling.job-runs', 'StoredJobRuns', StoredJobRuns);

function storedRuns(view: View, { id }: Service): StoredJobRuns {
  const stored = JOB_RUNS.get(view, id);
  return stored?.format === FORMAT ? stored : { format: FORMAT };
}

export function outcomeOf(view: View, service: Service, slots: readonly SlotState[]): Outcome {
  if (awaitsFirstTick(service)) return Outcome.NONE;
  const desired = desiredOf(view, service, slots);
  const over = slots.filter(({ condition }) => condition === 'complete' || condition === 'failed');
  // A global job that no node has run has not succeeded.
  if (over.length < desired || (desired === 0 && isGlobal(service.spec))) {
    return slots.some(({ condition }) => condition === 'looping' || condition === 'failed')
      ? Outcome.FAILING
      : Outcome.RUNNING;
  }
  return over.some(({ condition }) => condition === 'failed') ? Outcome.FAILED : Outcome.SUCCEEDED;
}

function latest(times: readonly number[]): Timestamp | undefined {
  const time = times.reduce((a, b) => Math.max(a, b), 0);
  return time > 0 ? toTimestamp(time) : undefined;
}

/** When the job's next run counts as overdue, if the present one goes on. */
export function overdueAt({ spec, jobStatus }: Service): number | undefined {
  const { cron, cronTimezone = 'UTC' } = policyOf(spec?.annotations);
  const tick = cron && jobStatus?.lastExecution && nextTick(cron, cronTimezone, toMillis(jobStatus.lastExecution));
  return tick ? tick + OVERDUE_AFTER_MS : undefined;
}

export function jobRunsOf(view: View, service: Service, slots: readonly SlotState[], now: number): JobRuns {
  const { cron, cronTimezone = 'UTC' } = policyOf(service.spec?.annotations);
  const outcome = outcomeOf(view, service, slots);
  const stored = storedRuns(view, service);
  const startedAt = service.jobStatus?.lastExecution;
  const ended = outcome === Outcome.SUCCEEDED || outcome === Outcome.FAILED;
  const endedAt = ended ? (latest(slots.map(({ task }) => statusTime(task))) ?? startedAt) : undefined;
  const failedAt = latest(slots.flatMap(({ ended }) => (ended ? statusTime(ended) : [])));
  const failure = outcome === Outcome.FAILED ? endedAt : outcome === Outcome.FAILING ? failedAt : undefined;
  const tick = cron && nextTick(cron, cronTimezone, now);
  return {
    run: service.jobStatus?.jobIteration?.index ?? 0,
    outcome,
    startedAt,
    endedAt,
    lastSuccess: outcome === Outcome.SUCCEEDED ? endedAt : stored.lastSuccess,
    lastFailure: failure ?? stored.lastFailure,
    nextRun: tick ? toTimestamp(tick) : undefined,
    overdue: !ended && (overdueAt(service) ?? Infinity) <= now,
  };
}

/** What to store so that it outlasts the run's tasks. Undefined if it is stored. */
export function unsavedRuns(view: View, service: Service, runs: JobRuns): StoredJobRuns | undefined {
  const { lastSuccess, lastFailure } = runs;
  const stored = storedRuns(view, service);
  const isSaved =
    toMillis(stored.lastSuccess) === toMillis(lastSuccess) && toMillis(stored.lastFailure) === toMillis(lastFailure);
  return isSaved ? undefined : { format: FORMAT, lastSuccess, lastFailure };
}
