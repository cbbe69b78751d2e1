// The rollout of a service that has no record of one, or that a stock manager or an earlier Starling changed last.
import { Rollout_Phase as Phase, type Rollout } from '../api/starling.js';
import { type Service, UpdateStatus_UpdateState as State } from '../api/swarmkit.js';
import { policyOf } from './labels.js';
import { isJob, makeSameTasks } from './tasks.js';

/**
 * Starling 0.1 stored a hold and a promotion as these words and nothing else. They are still written, since such a
 * manager may lead again, and this file alone reads them, as that release's format.
 */
export const HELD_WORDS = 'update held after the canary';
export const PROMOTED_WORDS = 'update in progress: the canary was promoted';

function phaseOf({ spec, previousSpec, updateStatus }: Service): Phase {
  switch (updateStatus?.state) {
    case State.UPDATING:
      return Phase.UPDATING;
    case State.PAUSED:
      return updateStatus.message.startsWith(HELD_WORDS) ? Phase.HELD : Phase.PAUSED;
    case State.COMPLETED:
      return Phase.COMPLETED;
    case State.ROLLBACK_STARTED:
      return Phase.ROLLING_BACK;
    case State.ROLLBACK_PAUSED:
      return Phase.ROLLBACK_PAUSED;
    case State.ROLLBACK_COMPLETED:
      return Phase.ROLLED_BACK;
    default:
      return !previousSpec || isJob(spec) || makeSameTasks(spec, previousSpec) ? Phase.NONE : Phase.UPDATING;
  }
}

export function unrecordedRollout(service: Service): Rollout {
  const { spec, specVersion, previousSpec, previousSpecVersion, updateStatus } = service;
  const phase = phaseOf(service);
  const updating = phase === Phase.UPDATING || phase === Phase.HELD || phase === Phase.PAUSED;
  const hasFallback = (updating || phase === Phase.COMPLETED) && previousSpec && !makeSameTasks(spec, previousSpec);
  // Only an automatic rollback leaves no previous spec.
  const wasUndone = (phase === Phase.ROLLING_BACK || phase === Phase.ROLLED_BACK) && !previousSpec;
  const failure = phase === Phase.PAUSED || phase === Phase.ROLLBACK_PAUSED ? updateStatus?.message : '';
  return {
    phase,
    fromVersion: previousSpecVersion?.index ?? 0,
    toVersion: specVersion?.index ?? 0,
    fallbackVersion: hasFallback ? { index: previousSpecVersion?.index ?? 0 } : undefined,
    proven: !updating,
    awaitsPromotion:
      updating && policyOf(spec?.annotations).canary !== undefined && updateStatus?.message !== PROMOTED_WORDS,
    cause: wasUndone ? 'its new tasks failed' : (failure ?? ''),
    failedTaskId: '',
    started: phase !== Phase.NONE,
  };
}
