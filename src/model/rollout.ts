// A service's latest update or rollback, as data. Swarm's `updateStatus` has a state and a sentence. The rest is a
// record beside the service, and the two are always written together.
import { equal } from '../api/equal.js';
import { failedPrecondition } from '../api/errors.js';
import { nameOf } from '../api/objects.js';
import { Rollout_Phase as Phase, Rollout, StoredFallback, StoredRollout } from '../api/starling.js';
import {
  type Service,
  type ServiceSpec,
  UpdateStatus_UpdateState as State,
  type UpdateConfig,
  type UpdateStatus,
  type Version,
} from '../api/swarmkit.js';
import { toMillis, toTimestamp } from '../api/time.js';
import type { Random } from '../runtime/random.js';
import { updateConfigOf } from './defaults.js';
import { policyOf } from './labels.js';
import { Records } from './records.js';
import { unrecordedRollout } from './rollout-status.js';
import type { View, Writer } from './view.js';

const FORMAT = 1;

/** Both go by the service's ID. */
export const ROLLOUTS = new Records('starling.rollout', 'StoredRollout', StoredRollout);
export const FALLBACKS = new Records('starling.fallback', 'StoredFallback', StoredFallback);

/** A spec with the version that its tasks carry. A Service is one too. */
export interface Versioned {
  readonly spec?: ServiceSpec;
  readonly specVersion?: Version;
}

/** A service with its rollout, as a change leaves them. */
export interface Transition {
  readonly service: Service;
  readonly rollout: Rollout;
}

export const specVersionOf = ({ specVersion }: Versioned): number => specVersion?.index ?? 0;

/** Refuses an action that was decided on another version of the service. */
export function checkSeen(service: Service, seen: Version | undefined): void {
  if (!seen || seen.index === specVersionOf(service)) return;
  throw failedPrecondition(`service ${nameOf(service)} has changed since you saw it: look again, then decide`);
}

export function previousOf({ previousSpec, previousSpecVersion }: Service): Versioned | undefined {
  return previousSpec && { spec: previousSpec, specVersion: previousSpecVersion };
}

export function rolloutOf(view: View, service: Service): Rollout {
  const stored = ROLLOUTS.get(view, service.id);
  const isCurrent =
    stored?.format === FORMAT &&
    stored.specVersion === specVersionOf(service) &&
    equal(stored.updateStatus, service.updateStatus);
  return (isCurrent && stored.rollout) || unrecordedRollout(service);
}

export function saveTransition(tx: Writer, random: Random, { service, rollout }: Transition): Service {
  const saved = service === tx.get('service', service.id) ? service : tx.update('service', service);
  // A service whose tasks never changed costs no record.
  if (rollout.phase !== Phase.NONE || ROLLOUTS.resource(tx, service.id)) {
    const { updateStatus } = service;
    ROLLOUTS.put(tx, random, service.id, {
      format: FORMAT,
      rollout,
      specVersion: specVersionOf(service),
      updateStatus,
    });
  }
  return saved;
}

/** The newest other version that fully ran. */
export function fallbackOf(view: View, service: Service, { fallbackVersion }: Rollout): Versioned | undefined {
  if (!fallbackVersion) return undefined;
  const previous = previousOf(service);
  if (previous && specVersionOf(previous) === fallbackVersion.index) return previous;
  const stored = FALLBACKS.get(view, service.id);
  if (stored?.format !== FORMAT || stored.version !== fallbackVersion.index) return undefined;
  return { spec: stored.spec, specVersion: fallbackVersion };
}

/** The fallback, if it is only the previous spec, which the next change of the service would push out. */
export function unsavedFallback(view: View, service: Service, rollout: Rollout): StoredFallback | undefined {
  const version = rollout.fallbackVersion?.index;
  if (version === undefined || FALLBACKS.get(view, service.id)?.version === version) return undefined;
  const spec = fallbackOf(view, service, rollout)?.spec;
  return spec && { format: FORMAT, version, spec };
}

/** A held canary shows as a pause, which Docker's client reports and a stock leader respects. */
const STATES: Readonly<Record<Phase, State>> = {
  [Phase.NONE]: State.UNKNOWN,
  [Phase.UPDATING]: State.UPDATING,
  [Phase.HELD]: State.PAUSED,
  [Phase.PAUSED]: State.PAUSED,
  [Phase.COMPLETED]: State.COMPLETED,
  [Phase.ROLLING_BACK]: State.ROLLBACK_STARTED,
  [Phase.ROLLBACK_PAUSED]: State.ROLLBACK_PAUSED,
  [Phase.ROLLED_BACK]: State.ROLLBACK_COMPLETED,
};

/** Gives the service the update status that shows the rollout's phase. */
export function showing(service: Service, rollout: Rollout, message: string, now: number): Transition {
  const updateStatus: UpdateStatus = {
    state: STATES[rollout.phase],
    message,
    startedAt: service.updateStatus?.startedAt ?? toTimestamp(now),
    completedAt: isUnfinished(rollout) ? undefined : toTimestamp(now),
  };
  return { service: { ...service, updateStatus }, rollout };
}

export const newRollout = (fields: Partial<Rollout>): Rollout => ({ ...Rollout.create(), ...fields });

const isIn = ({ phase }: Rollout, ...phases: Phase[]): boolean => phases.includes(phase);

export const isUpdating = (rollout: Rollout): boolean => isIn(rollout, Phase.UPDATING, Phase.HELD, Phase.PAUSED);
export const isReturning = (rollout: Rollout): boolean => isIn(rollout, Phase.ROLLING_BACK, Phase.ROLLBACK_PAUSED);
export const isUnfinished = (rollout: Rollout): boolean => isUpdating(rollout) || isReturning(rollout);
export const hasFailed = (rollout: Rollout): boolean => isIn(rollout, Phase.PAUSED, Phase.ROLLBACK_PAUSED);

function hasState({ updateStatus }: Service, ...states: State[]): boolean {
  return updateStatus !== undefined && states.includes(updateStatus.state);
}

export const isRollingOut = (service: Service): boolean => hasState(service, State.UPDATING, State.ROLLBACK_STARTED);
export const isPaused = (service: Service): boolean => hasState(service, State.PAUSED, State.ROLLBACK_PAUSED);
export const isFinished = (service: Service): boolean => hasState(service, State.COMPLETED, State.ROLLBACK_COMPLETED);

export function rolloutConfigOf(service: Service): UpdateConfig {
  const back = hasState(service, State.ROLLBACK_STARTED, State.ROLLBACK_PAUSED);
  return updateConfigOf(back ? service.spec?.rollback : service.spec?.update);
}

/** Tells this update or rollback from all others. */
export function rolloutId({ service, rollout }: Transition): string {
  return `${rollout.toVersion}@${toMillis(service.updateStatus?.startedAt)}`;
}

/** How many slots may have the new spec until the update is promoted. */
export function canaryLimit({ service, rollout }: Transition): number | undefined {
  return rollout.awaitsPromotion ? policyOf(service.spec?.annotations).canary : undefined;
}

/** Only the update itself may give a slot the new version: it has failed, is on trial, or follows a start order. */
export function isHeldBack(state: Transition): boolean {
  const { service, rollout } = state;
  if (!isUpdating(rollout) || rollout.proven) return false;
  const followsOrder = policyOf(service.spec?.annotations).dependsOn !== undefined;
  return rollout.phase !== Phase.UPDATING || followsOrder || canaryLimit(state) !== undefined;
}
