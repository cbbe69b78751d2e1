// Replicated jobs, and the schedule of jobs of both kinds.

import type { ReplicatedJob, Service } from '../../api/swarmkit.js';
import { toMillis, toTimestamp } from '../../api/time.js';
import { nextTick } from '../../model/cron.js';
import { policyOf } from '../../model/labels.js';
import { statusTime } from '../../model/task-record.js';
import { type Context, type Edit, NOTHING, type Plan } from './plan.js';
import { fill } from './replacement.js';
import { allowance } from './replicated.js';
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
  if (edits.length > 0) return { edits };
  return cron ? followSchedule(context, slots, cron) : NOTHING;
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
  const jobIteration = { index: (service.jobStatus?.jobIteration?.index ?? 0) + 1 };
  return { edits: [{ do: 'service', change: { jobStatus: { jobIteration, lastExecution: toTimestamp(now) } } }] };
}

function scheduledSince({ meta, jobStatus }: Service): number {
  const changed = toMillis(meta?.updatedAt) - CHANGE_SLACK_MS;
  return Math.max(toMillis(meta?.createdAt), changed, toMillis(jobStatus?.lastExecution));
}
