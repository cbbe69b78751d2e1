// What a change of a service's spec does to its rollout.
import { Rollout_Phase as Phase, type Rollout } from '../api/starling.js';
import { type Service, type ServiceSpec, type Task, TaskState } from '../api/swarmkit.js';
import { policyOf } from './labels.js';
import {
  fallbackOf,
  isUnfinished,
  newRollout,
  rolloutOf,
  specVersionOf,
  type Transition,
  type Versioned,
} from './rollout.js';
import { isJob, isUpToDate, makeSameTasks, nextJobStatus, stateOf } from './tasks.js';
import type { View } from './view.js';

const isPlaced = (task: Task): boolean => stateOf(task) >= TaskState.ASSIGNED;
const scaleOf = (spec: ServiceSpec | undefined): number | undefined => spec?.replicated?.replicas;

/** Keeps the present spec as the previous one. */
export function superseded(service: Service, { spec, specVersion }: Versioned, now: number): Service {
  return {
    ...service,
    spec,
    specVersion,
    previousSpec: service.spec,
    previousSpecVersion: service.specVersion,
    updateStatus: undefined,
    jobStatus: spec && nextJobStatus(service, spec, now),
  };
}

/** An update that went on past its failures proves its version only if some task of it runs. */
function isProven(view: View, service: Service, rollout: Rollout): boolean {
  if (rollout.proven || rollout.phase !== Phase.COMPLETED) return rollout.proven;
  const tasks = view.find('task', 'service', service.id);
  return tasks.some((task) => stateOf(task) === TaskState.RUNNING && isUpToDate(service, task));
}

/** The rollout from the service's present version to another, in the given phase. */
export function rolloutTo(view: View, service: Service, target: Versioned, phase: Phase): Rollout {
  const rollout = rolloutOf(view, service);
  const fallback = fallbackOf(view, service, rollout);
  const left = isProven(view, service, rollout) ? service : fallback;
  // A version that has run needs no trial. To update to it anew after another has run is a decision like any other.
  const returns = phase === Phase.ROLLING_BACK || left === fallback;
  const proven = returns && fallback !== undefined && makeSameTasks(target.spec, fallback.spec);
  return newRollout({
    phase,
    fromVersion: specVersionOf(service),
    toVersion: specVersionOf(target),
    fallbackVersion: left && !proven ? { index: specVersionOf(left) } : undefined,
    proven,
    started: rollout.started || view.find('task', 'service', service.id).some(isPlaced),
    awaitsPromotion: !proven && policyOf(target.spec?.annotations).canary !== undefined,
  });
}

/** The orchestrator gives the service its update status, once it has seen that a task needs replacing. */
export function updateTo(view: View, service: Service, target: Versioned, now: number): Transition {
  const updated = superseded(service, target, now);
  const rollout = rolloutOf(view, service);
  if (!makeSameTasks(service.spec, target.spec)) {
    if (!isJob(service.spec)) return { service: updated, rollout: rolloutTo(view, service, target, Phase.UPDATING) };
    // A job has no rolling update, so there is only the way back to remember.
    const fallbackVersion = { index: specVersionOf(service) };
    return { service: updated, rollout: { ...rolloutTo(view, service, target, Phase.COMPLETED), fallbackVersion } };
  }

  const scales = scaleOf(service.spec) !== scaleOf(target.spec);
  if (!isUnfinished(rollout)) {
    return { service: updated, rollout: scales ? rollout : { ...rollout, cause: '', failedTaskId: '' } };
  }
  const { canary } = policyOf(target.spec?.annotations);
  const awaitsPromotion = rollout.awaitsPromotion && canary !== undefined;
  const holds = awaitsPromotion && canary <= (policyOf(service.spec?.annotations).canary ?? canary);
  // Scaling neither resumes nor promotes. As in Swarm, any other update resumes one that a failure has paused.
  const stays = rollout.phase === Phase.HELD ? holds : scales || rollout.phase === Phase.ROLLING_BACK;
  if (stays) return { service: { ...updated, updateStatus: service.updateStatus }, rollout };
  const resumed = { phase: Phase.UPDATING, toVersion: specVersionOf(target), cause: '', failedTaskId: '' };
  return { service: updated, rollout: { ...rollout, ...resumed, awaitsPromotion } };
}
