// The one judgement of how a service is doing. Every front door renders it, and none has an opinion of its own.

import { nameOf } from '../../api/objects.js';
import {
  type Assessment,
  type Assessment_Counts as Counts,
  type JobRuns,
  JobRuns_Outcome as Outcome,
  Rollout_Phase as Phase,
  type Rollout,
  Assessment_State as State,
} from '../../api/starling.js';
import type { Service } from '../../api/swarmkit.js';
import { toMillis } from '../../api/time.js';
import { updateConfigOf } from '../defaults.js';
import { hostnameOf, isOutOfUpdates } from '../nodes.js';
import { hasFailed, isRollingOut, rolloutOf, specVersionOf } from '../rollout.js';
import { failedDependency, unmetDependencies } from '../start-order.js';
import { recordOf, statusTime } from '../task-record.js';
import { isGlobal, isJob, isUpToDate } from '../tasks.js';
import type { View } from '../view.js';
import { backupOverdueAt, backupTrouble } from './backups.js';
import { countsOf } from './counts.js';
import { ignoredOptionsTrouble } from './ignored-options.js';
import { jobRunsOf, overdueAt } from './job-runs.js';
import { type Condition, FIX_THE_TASK, type SlotState, slotsOf } from './slots.js';
import { volumeWarnings } from './volumes.js';

export const NO_ELIGIBLE_NODE = { cause: 'no node is eligible', remedy: 'activate a node, or change the constraints' };

type Verdict = Pick<Assessment, 'state'> &
  Partial<Pick<Assessment, 'needsAttention' | 'cause' | 'remedy' | 'failedTaskId'>>;

interface Facts {
  readonly view: View;
  readonly service: Service;
  readonly now: number;
  readonly slots: readonly SlotState[];
  readonly counts: Counts;
  readonly rollout: Rollout;
}

export function assess(view: View, service: Service, now: number, slots = slotsOf(view, service, now)): Assessment {
  const rollout = rolloutOf(view, service);
  const counts = countsOf(view, service, slots);
  const facts = { view, service, now, slots, counts, rollout };
  const job = isJob(service.spec) ? jobRunsOf(view, service, slots, now) : undefined;
  const verdict = job ? judgeJob(facts, job) : judgeService(facts);
  const times = [...slots.map(({ until }) => until), job && overdueAt(service), job?.nextRun && toMillis(job.nextRun)];
  times.push(backupOverdueAt(view, service.id));
  const recheckAt = times.reduce<number>((first, at) => (at && at > now ? Math.min(first, at) : first), Infinity);
  return {
    serviceId: service.id,
    specVersion: specVersionOf(service),
    needsAttention: false,
    cause: '',
    remedy: '',
    failedTaskId: '',
    ...withDataTroubles(facts, { ...verdict, ...dataWarning(facts, verdict) }),
    counts,
    rollout,
    job,
    verifyingMs: job ? 0 : verifyingMs(facts),
    recheckInMs: recheckAt === Infinity ? 0 : Math.ceil(recheckAt - now),
  };
}

/** A task that runs without its data is converged, and still wrong. */
function dataWarning({ view, slots }: Facts, verdict: Verdict): Partial<Verdict> | undefined {
  const [warning] = verdict.needsAttention ? [] : volumeWarnings(view, slots);
  return warning && { needsAttention: true, ...warning };
}

/** What is wrong with a service's data and leaves its tasks running. */
export function dataTroubles(view: View, { id }: Service, now: number): { cause: string; remedy: string }[] {
  return [ignoredOptionsTrouble(view, id), backupTrouble(view, id, now)].flatMap((trouble) => trouble ?? []);
}

/** A cause that the tasks give comes first. */
function withDataTroubles({ view, service, now }: Facts, verdict: Verdict): Verdict {
  const [trouble] = dataTroubles(view, service, now);
  return trouble ? { ...verdict, ...(verdict.cause ? {} : trouble), needsAttention: true } : verdict;
}

function verifyingMs({ service, slots, now }: Facts): number {
  const monitor = toMillis(updateConfigOf(service.spec?.update).monitor);
  const youngest = slots.reduce(
    (time, { serving }) => (serving ? Math.max(time, recordOf(serving).startedAt ?? statusTime(serving)) : time),
    -Infinity,
  );
  return Math.ceil(Math.min(Math.max(0, youngest + monitor - now), monitor));
}

/** The first slot in that condition, as the cause. The lowest is taken, so that every manager names the same. */
function because({ slots }: Facts, condition: Condition, state: State): Verdict | undefined {
  const slot = slots.reduce<SlotState | undefined>(
    (first, each) => (each.condition === condition && !(first && first.key < each.key) ? each : first),
    undefined,
  );
  if (!slot) return undefined;
  return {
    state,
    needsAttention: true,
    cause: slot.problem ?? '',
    remedy: slot.remedy ?? '',
    failedTaskId: slot.ended?.id ?? '',
  };
}

/** What keeps the service from its present version, other than failing tasks. */
function waiting(facts: Facts): Verdict | undefined {
  const { view, service, now, counts, rollout } = facts;
  if (isGlobal(service.spec) && counts.desired === 0) {
    return { state: State.WAITING, needsAttention: true, ...NO_ELIGIBLE_NODE };
  }
  const blocked = because(facts, 'blocked', State.WAITING);
  const updating = rollout.phase === Phase.UPDATING && !rollout.proven && counts.updated < counts.desired;
  const unmet = blocked || updating ? unmetDependencies(view, service) : undefined;
  if (!unmet) return blocked && { ...blocked, remedy: blocked.remedy || `swarmctl service explain ${nameOf(service)}` };
  const failure = failedDependency(view, service, now);
  if (!failure) return { state: State.WAITING, cause: unmet };
  const { cause, failedTaskId } = failure;
  return { state: State.WAITING, needsAttention: true, cause, failedTaskId, remedy: 'fix what it depends on' };
}

function judgeJob(facts: Facts, { outcome, nextRun, overdue }: JobRuns): Verdict {
  const again = `${FIX_THE_TASK}, or run it again with swarmctl service run ${nameOf(facts.service)}`;
  if (outcome === Outcome.NONE || outcome === Outcome.SUCCEEDED) {
    return { state: nextRun || outcome === Outcome.NONE ? State.SCHEDULED : State.COMPLETE };
  }
  const failed = because(facts, 'failed', outcome === Outcome.FAILED ? State.FAILED : State.PROGRESSING);
  const trouble = because(facts, 'looping', State.CRASH_LOOPING) ?? (failed && { ...failed, remedy: again });
  const verdict = trouble ?? waiting(facts) ?? { state: State.PROGRESSING };
  if (!overdue || verdict.needsAttention) return verdict;
  return {
    ...verdict,
    needsAttention: true,
    cause: `a run is overdue, because the one before it has not ended${verdict.cause ? `: ${verdict.cause}` : ''}`,
    remedy: 'see what the job is waiting for, or set starling.cron.overlap=replace',
  };
}

function judgeService(facts: Facts): Verdict {
  const { view, service, slots, counts, rollout } = facts;
  const { phase, cause, failedTaskId } = rollout;
  if (hasFailed(rollout)) {
    const remedy = `update the service again${phase === Phase.PAUSED ? ', or roll it back' : ''}`;
    return { state: State.FAILED, needsAttention: true, cause, remedy, failedTaskId };
  }
  const isOutdated = ({ task }: SlotState): boolean => !isUpToDate(service, task, view.get('node', task.nodeId));
  // The troubles of a version that is being replaced are no longer anyone's to fix.
  const replacing = phase === Phase.UPDATING || phase === Phase.ROLLING_BACK;
  const present = replacing ? { ...facts, slots: slots.filter((slot) => !isOutdated(slot)) } : facts;
  const trouble =
    because(present, 'failed', isRollingOut(service) ? State.PROGRESSING : State.FAILED) ??
    because(present, 'looping', State.CRASH_LOOPING) ??
    waiting(present);
  if (phase === Phase.HELD) {
    const progress = `the canary runs on ${counts.updated} of ${counts.desired} tasks`;
    return {
      state: State.HELD,
      needsAttention: true,
      cause: trouble?.needsAttention ? `${progress}, and ${trouble.cause}` : progress,
      remedy: 'swarmctl service promote, or swarmctl service abort',
      failedTaskId: trouble?.failedTaskId ?? '',
    };
  }
  if (trouble) return trouble;

  const undone = cause && (phase === Phase.ROLLING_BACK || phase === Phase.ROLLED_BACK);
  const lastUpdate = undone ? { needsAttention: true, cause, failedTaskId, remedy: FIX_THE_TASK } : {};
  const moving = ({ task }: SlotState): boolean => recordOf(task).misplaced === true;
  const isPassedOver = ({ task }: SlotState): boolean => isOutOfUpdates(service, task, view.get('node', task.nodeId));
  // A start-first update that went on past a failure leaves the old task for good.
  const awaitsUpdate = !service.updateStatus && slots.some((slot) => isOutdated(slot) && !isPassedOver(slot));
  const settled =
    !isRollingOut(service) &&
    !awaitsUpdate &&
    slots.length === counts.desired &&
    slots.every((slot) => (slot.condition === 'running' || slot.condition === 'complete') && !moving(slot)) &&
    counts.running === slots.filter(({ serving }) => serving).length;
  if (!settled) {
    const restarting = present.slots.find(({ ended }) => ended);
    const restart = restarting && { cause: restarting.problem ?? '', failedTaskId: restarting.ended?.id ?? '' };
    return { state: State.PROGRESSING, ...restart, ...lastUpdate };
  }
  if (undone) return { state: State.ROLLED_BACK, ...lastUpdate };
  if (counts.desired === 0) return { state: State.STOPPED };
  if (cause && counts.updated < counts.desired) {
    return { state: State.FAILED, needsAttention: true, cause, failedTaskId, remedy: FIX_THE_TASK };
  }
  const behind = slots.filter((slot) => isPassedOver(slot) && isOutdated(slot));
  const [host] = behind
    .flatMap(({ task }) => view.get('node', task.nodeId) ?? [])
    .map(hostnameOf)
    .sort();
  if (host) {
    const cause = `the task on ${host} keeps an earlier version, since that node is not active`;
    return { state: State.CONVERGED, needsAttention: true, cause, remedy: 'activate the node' };
  }
  return { state: counts.running === 0 ? State.COMPLETE : State.CONVERGED };
}

/** Nothing is left to do, and all that was asked for has happened. */
export function isConverged({ state }: Assessment): boolean {
  return [State.CONVERGED, State.COMPLETE, State.STOPPED, State.SCHEDULED].includes(state);
}
