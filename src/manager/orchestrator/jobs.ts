// Replicated jobs, and the schedule of jobs of both kinds.

import { Rollout_Phase } from '../../api/starling.js';
import type { ReplicatedJob, Service } from '../../api/swarmkit.js';
import { toMillis } from '../../api/time.js';
import { jobRunsOf, unsavedRuns } from '../../model/assess/job-runs.js';
import { slotsOf } from '../../model/assess/slots.js';
import { nextTick } from '../../model/cron.js';
import { policyOf } from '../../model/labels.js';
import { statusTime } from '../../model/task-record.js';
import { nextRun } from '../../model/tasks.js';
import { type Context, type Edit, NOTHING, type Plan } from './plan.js';
import { fill } from './replacement.js';
import { allowance } from './replicated.js';
import { completion } from './rollout.js';
import type { Slots } from './slot-index.js';

/** A change of the service counts from a little earlier, or it could swallow a tick that is just due. */
const CHANGE_SLACK_MS = 500;
/** Timers do not follow a step of the wall clock, so a distant tick is checked on the way. */
const LONGEST_SLEEP_MS = 10 * 60_000;

export function reconcileJob(context: Context, slots: Slots): Plan {
  const { spec, jobStatus } = context.service;
  const { cron } = policyOf(spec?.annotations);
  const begun = !cron || jobStatus?.lastExecution !== undefined;
  const edits = spec?.replicatedJob && begun ? nextCompletions(context, slots, spec.replicatedJob) : [];
  if (edits.length === 0 && slots.count('working') === 0) edits.push(...closeRun(context));
  if (edits.length > 0) return { edits };
  return cron ? followSchedule(context, slots, cron) : NOTHING;
}

/** Once no task of the run is at work: keeps its outcome, and ends the rollback that began it. */
function closeRun(context: Context): Edit[] {
  const { view, service, rollout, now } = context;
  const runs = unsavedRuns(view, service, jobRunsOf(view, service, slotsOf(view, service, now), now));
  if (runs) return [{ do: 'save-runs', runs }];
  return rollout.phase === Rollout_Phase.ROLLING_BACK ? [completion(context)] : [];
}

/** Each completion has a slot, numbered from 0 as in Swarm. One that has used up its attempts stays unfinished. */
function nextCompletions(context: Context, slots: Slots, job: ReplicatedJob): Edit[] {
  const working = slots.count('working');
  const missing = Math.min(job.totalCompletions - slots.count('filled'), job.maxConcurrent - working);
  return slots.vacant(0, allowance(context, slots, missing, working)).map((slot) => fill(context, slot));
}

/** A run is recorded in the write that starts it, so no tick runs twice. Ticks missed with no leader run once. */
function followSchedule({ service, now }: Context, slots: Slots, pattern: string): Plan {
  const { cronTimezone = 'UTC', cronOverlap = 'skip' } = policyOf(service.spec?.annotations);
  let since = scheduledSince(service);
  if (cronOverlap === 'skip') {
    if (slots.count('working') > 0) return NOTHING;
    for (const { tasks } of slots.tagged(['filled'])) {
      since = tasks.reduce((time, task) => Math.max(time, statusTime(task)), since);
    }
  }
  const tick = nextTick(pattern, cronTimezone, since);
  if (tick === undefined) return NOTHING;
  if (tick > now) return { edits: [], wakeAt: Math.min(tick, now + LONGEST_SLEEP_MS) };
  return { edits: [{ do: 'run', jobStatus: nextRun(service, now) }] };
}

function scheduledSince({ meta, jobStatus }: Service): number {
  const changed = toMillis(meta?.updatedAt) - CHANGE_SLACK_MS;
  return Math.max(toMillis(meta?.createdAt), changed, toMillis(jobStatus?.lastExecution));
}
