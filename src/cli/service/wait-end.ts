// What a service's assessment means to the command that waits for it.
import {
  type Assessment,
  type JobRuns,
  JobRuns_Outcome as Outcome,
  Rollout_Phase as Phase,
  Assessment_State as State,
} from '../../api/starling.js';
import type { Service, Timestamp } from '../../api/swarmkit.js';
import { toMillis } from '../../api/time.js';
import { titleOf } from '../../model/assess/words.js';
import { restartPolicyOf } from '../../model/defaults.js';
import { hasSchedule } from '../../model/labels.js';
import { hasFailed, specVersionOf } from '../../model/rollout.js';
import { makeSameTasks } from '../../model/tasks.js';

/** What the command asked for: the spec that it wrote, only its scale, or the run that it started. */
export type Goal = 'spec' | 'scale' | 'run';

export interface Sight {
  readonly goal: Goal;
  /** As the write left it. */
  readonly written: Service;
  readonly service: Service;
  readonly assessment: Assessment;
  /** The most attempts that have failed in one slot of a job's run. */
  readonly failedAttempts: number;
  /** The slots that run, or that keep trying the version whose update has stopped. */
  readonly filled: number;
  /** A task that the command moves has yet to go. */
  readonly moving: boolean;
}

export interface Step {
  /** `held` is neither success nor failure: the service waits for a schedule or a person. */
  readonly state: 'working' | 'verifying' | 'done' | 'held' | 'failed';
  readonly note: string;
  /** It is done, and the assessment's cause must still be shown. */
  readonly warns?: boolean;
}

/** A job may restart without end, and a wait may not. */
const MAX_FAILED_ATTEMPTS = 3;

const step = (state: Step['state'], note = ''): Step => ({ state, note });

export function stepOf(sight: Sight): Step {
  const { job } = sight.assessment;
  return job ? jobStep(sight, job) : serviceStep(sight);
}

function jobStep({ goal, written, service, assessment, failedAttempts }: Sight, job: JobRuns): Step {
  if (goal !== 'run' && hasSchedule(service.spec)) return step('held', 'it runs on its schedule');
  const run = written.jobStatus?.jobIteration?.index ?? 0;
  if (goal === 'run' && job.run !== run) {
    const endedIt = (time: Timestamp | undefined): boolean =>
      job.run === run + 1 &&
      toMillis(time) >= toMillis(written.jobStatus?.lastExecution) &&
      toMillis(time) <= toMillis(job.startedAt);
    if (endedIt(job.lastSuccess)) return step('done', 'completed');
    return step('failed', endedIt(job.lastFailure) ? 'the job failed' : 'a later run has taken the place of this one');
  }
  if (job.outcome === Outcome.SUCCEEDED) return step('done', 'completed');
  if (job.outcome === Outcome.FAILED) return step('failed', 'the job failed');
  if (failedAttempts >= MAX_FAILED_ATTEMPTS && restartPolicyOf(service.spec?.task).maxAttempts === 0)
    return step('failed', 'the job keeps failing, and its restart policy goes on trying');
  return working(assessment);
}

function working(assessment: Assessment): Step {
  const phase = assessment.rollout?.phase;
  const plain = assessment.state === State.PROGRESSING && phase !== Phase.UPDATING && phase !== Phase.ROLLING_BACK;
  return step('working', plain ? '' : titleOf(assessment).toLowerCase());
}

function wasUndone({ goal, written, service, assessment }: Sight): boolean {
  if (assessment.rollout?.phase !== Phase.ROLLED_BACK) return false;
  if (goal === 'scale') return assessment.counts?.desired !== written.spec?.replicated?.replicas;
  return assessment.specVersion < specVersionOf(written) || !makeSameTasks(written.spec, service.spec);
}

function serviceStep(sight: Sight): Step {
  const { goal, service, assessment, filled, moving } = sight;
  const { state, rollout, counts, verifyingMs } = assessment;
  const paused = rollout !== undefined && hasFailed(rollout);
  if (goal === 'scale' && counts && (paused || state === State.HELD)) {
    if (Math.max(counts.ready, filled) + counts.failed < counts.desired || counts.running > counts.desired)
      return step('working');
    const what = rollout?.phase === Phase.ROLLBACK_PAUSED ? 'rollback' : 'update';
    const still = `the ${what} is still ${paused ? 'paused' : 'held at its canary'}`;
    return counts.failed > 0
      ? step('failed', `some tasks have failed for good, and ${still}`)
      : step('held', `scaled, and ${still}`);
  }
  if (wasUndone(sight)) return step('failed', `the update ${rollout?.cause ? 'failed and ' : ''}was rolled back`);
  switch (state) {
    case State.FAILED:
      return step('failed', titleOf(assessment).toLowerCase());
    case State.HELD:
      return step('held', service.updateStatus?.message);
    case State.COMPLETE:
      return step('done', 'completed');
    case State.CONVERGED:
    case State.STOPPED:
    case State.ROLLED_BACK:
      if (moving) return step('working');
      // The note must not count down, since a pipe gets a line for each change.
      if (verifyingMs > 0) return step('verifying', 'verifying');
      if (state === State.CONVERGED && assessment.needsAttention)
        return { ...step('done', 'running, and needs attention'), warns: true };
      return step('done', 'converged');
    default:
      return working(assessment);
  }
}
