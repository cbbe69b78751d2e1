// An assessment in words for people. No code decides anything by them.
import {
  type Assessment,
  JobRuns_Outcome as Outcome,
  Rollout_Phase as Phase,
  Assessment_State as State,
} from '../../api/starling.js';
import { toMillis } from '../../api/time.js';

/** The state's name in metrics and JSON, such as `crash-looping`. */
export const stateName = (state: State): string => (State[state] ?? 'unknown').toLowerCase().replace('_', '-');

/** A word or two for a list of services, such as "Update paused". */
export function titleOf({ state, rollout, counts, job }: Assessment): string {
  const phase = rollout?.phase;
  switch (state) {
    case State.CONVERGED:
      return 'Running';
    case State.PROGRESSING:
      if (job) return job.overdue ? 'Overdue' : 'Running';
      if (phase === Phase.ROLLING_BACK) return 'Rolling back';
      if (phase === Phase.UPDATING) return 'Updating';
      return counts && counts.ready >= counts.desired && counts.running > counts.desired ? 'Scaling down' : 'Starting';
    case State.WAITING:
      return 'Waiting';
    case State.CRASH_LOOPING:
      return job ? 'Failing' : 'Keeps restarting';
    case State.HELD:
      return 'Canary waiting';
    case State.FAILED:
      if (phase === Phase.PAUSED) return 'Update paused';
      return phase === Phase.ROLLBACK_PAUSED ? 'Rollback paused' : 'Failed';
    case State.COMPLETE:
      return 'Completed';
    case State.STOPPED:
      return 'Stopped';
    case State.SCHEDULED:
      return 'Scheduled';
    case State.ROLLED_BACK:
      return 'Rolled back';
    default:
      return 'Unknown';
  }
}

/** Such as "2 of 3 tasks are running". */
export function summaryOf({ state, counts, job }: Assessment): string {
  const { ready = 0, desired = 0 } = counts ?? {};
  const progress = `${ready} of ${desired} tasks ${job || state === State.COMPLETE ? 'have completed' : 'are running'}`;
  const next = job?.nextRun ? `, and the next run is at ${new Date(toMillis(job.nextRun)).toISOString()}` : '';
  return `${job?.outcome === Outcome.NONE ? 'it has not run yet' : progress}${next}`;
}
