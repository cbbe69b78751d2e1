// The one rollback: by hand, by a failure action, by an abort, or to a revision.
import { failedPrecondition, invalidArgument } from '../api/errors.js';
import { nameOf, versionOf } from '../api/objects.js';
import { Rollout_Phase as Phase, type Rollout } from '../api/starling.js';
import type { Service, ServiceSpec } from '../api/swarmkit.js';
import { policyOf, withAutoscaledReplicas } from './labels.js';
import { danglingReference } from './references.js';
import {
  fallbackOf,
  isReturning,
  isUnfinished,
  previousOf,
  rolloutOf,
  showing,
  specVersionOf,
  type Transition,
  type Versioned,
} from './rollout.js';
import { isJob, makeSameTasks } from './tasks.js';
import { rolloutTo, superseded, updateTo } from './update.js';
import type { View } from './view.js';

export interface Failure extends Pick<Rollout, 'cause' | 'failedTaskId'> {
  /** In Swarm's words. It completes "update paused due to…". */
  readonly dueTo: string;
}

export type Rollback =
  /** Swarm's: undoes the last change, whatever that was. */
  | { readonly to: 'previous' }
  /** To the last other version that fully ran, at today's scale. With a failure, it is the update's failure action. */
  | { readonly to: 'fallback'; readonly failure?: Failure }
  /** The spec becomes the newest revision, by an ordinary update. */
  | { readonly to: 'revision'; readonly spec: ServiceSpec; readonly keepScale: boolean };

function atScaleOf({ spec: today }: Service, { spec, specVersion }: Versioned): Versioned {
  return { spec: spec && today?.replicated ? { ...spec, replicated: today.replicated } : spec, specVersion };
}

function targetOf(view: View, service: Service, rollback: Rollback): Versioned {
  const previous = previousOf(service);
  if (rollback.to === 'revision') {
    const target = { spec: rollback.spec, specVersion: { index: versionOf(service) } };
    return rollback.keepScale ? atScaleOf(service, target) : target;
  }
  if (rollback.to === 'previous') {
    if (!previous) throw failedPrecondition(`service ${service.id} does not have a previous spec`);
    return previous;
  }
  const rollout = rolloutOf(view, service);
  const name = nameOf(service);
  const { failure } = rollback;
  const recorded = failure && rollout.proven ? undefined : fallbackOf(view, service, rollout);
  if (!recorded && (isReturning(rollout) || rollout.phase === Phase.ROLLED_BACK)) {
    throw failedPrecondition(`service ${name} was rolled back already: to go further, restore one of its revisions`);
  }
  const target = recorded ?? previous;
  if (!target) throw failedPrecondition(`service ${name} has no earlier version to return to`);
  if (!recorded && isUnfinished(rollout) && makeSameTasks(target.spec, service.spec)) {
    throw failedPrecondition(
      `service ${name} has no record of the version that it ran before this update: ` +
        'choose a revision with swarmctl service history and rollback --to',
    );
  }
  // As in Swarm, a failure undoes all of the update that failed, and so the scale that came with it.
  const isLastChange = previous && specVersionOf(previous) === specVersionOf(target);
  return failure && isLastChange ? target : atScaleOf(service, target);
}

/** Throws an ApiError if there is no such version, or if it can no longer run. */
export function rollBack(view: View, service: Service, rollback: Rollback, now: number): Transition {
  const { spec: stored, specVersion } = targetOf(view, service, rollback);
  if (!stored) throw failedPrecondition(`service ${nameOf(service)} has no spec to return to`);
  const dangling = danglingReference(view, stored);
  if (dangling) throw invalidArgument(`service ${nameOf(service)} cannot be rolled back: ${dangling}`);
  const target = { spec: withAutoscaledReplicas(service, stored), specVersion };
  if (rollback.to === 'revision') return updateTo(view, service, target, now);

  const current = rolloutOf(view, service);
  const returned = superseded(service, target, now);
  const sameTasks = makeSameTasks(service.spec, target.spec);
  // It undoes a change that was made during the rollout, such as scaling, and the rollout stays where it is.
  if (sameTasks && isUnfinished(current)) {
    return { service: { ...returned, updateStatus: service.updateStatus }, rollout: current };
  }
  const rollout = sameTasks
    ? { ...current, phase: Phase.ROLLING_BACK, toVersion: specVersionOf(target), cause: '', failedTaskId: '' }
    : rolloutTo(view, service, target, Phase.ROLLING_BACK);
  // A version that never got past its canary or its start order does not get past them this way.
  const followsOrder = !sameTasks && !isJob(target.spec) && policyOf(target.spec.annotations).dependsOn !== undefined;
  if ((rollout.awaitsPromotion || followsOrder) && !rollout.proven) return updateTo(view, service, target, now);

  const failure = rollback.to === 'fallback' ? rollback.failure : undefined;
  if (!failure) {
    const reruns = isJob(service.spec) && returned.jobStatus?.lastExecution !== service.jobStatus?.lastExecution;
    return showing(returned, rollout, `manually requested rollback${reruns ? ': the job runs again' : ''}`, now);
  }
  const { dueTo, ...cause } = failure;
  // As in Swarm, it leaves no way back to the version that failed.
  const undone = { ...returned, previousSpec: undefined, previousSpecVersion: undefined };
  return showing(undone, { ...rollout, ...cause }, `update rolled back due to ${dueTo}`, now);
}

/** The failure action that leaves the tasks as they are. */
export function paused({ service, rollout }: Transition, { dueTo, ...cause }: Failure, now: number): Transition {
  const [phase, what] = isReturning(rollout) ? [Phase.ROLLBACK_PAUSED, 'rollback'] : [Phase.PAUSED, 'update'];
  return showing(service, { ...rollout, ...cause, phase }, `${what} paused due to ${dueTo}`, now);
}
