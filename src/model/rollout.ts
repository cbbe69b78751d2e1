// What a service's update status means.

import { type Service, UpdateStatus_UpdateState as State, type UpdateConfig } from '../api/swarmkit.js';
import { toMillis } from '../api/time.js';
import { updateConfigOf } from './defaults.js';
import { policyOf } from './labels.js';

/** The message is where a promotion is recorded, so the next change of the spec forgets it. */
export const PROMOTED = 'update in progress: the canary was promoted';

export const HELD = 'update held after the canary';

function isIn({ updateStatus }: Service, ...states: State[]): boolean {
  return updateStatus !== undefined && states.includes(updateStatus.state);
}

export const isRollingBack = (service: Service): boolean => isIn(service, State.ROLLBACK_STARTED);
export const isRollingOut = (service: Service): boolean => isIn(service, State.UPDATING, State.ROLLBACK_STARTED);
export const isPaused = (service: Service): boolean => isIn(service, State.PAUSED, State.ROLLBACK_PAUSED);
export const isFinished = (service: Service): boolean => isIn(service, State.COMPLETED, State.ROLLBACK_COMPLETED);

export function rolloutConfigOf(service: Service): UpdateConfig {
  const back = isIn(service, State.ROLLBACK_STARTED, State.ROLLBACK_PAUSED);
  return updateConfigOf(back ? service.spec?.rollback : service.spec?.update);
}

/** Tells this update or rollback from all others. */
export function rolloutId({ specVersion, updateStatus }: Service): string {
  return `${specVersion?.index ?? 0}@${toMillis(updateStatus?.startedAt)}`;
}

/** How many slots may have the new spec until the update is promoted. */
export function canaryLimit(service: Service): number | undefined {
  const { updateStatus, spec } = service;
  const awaitsPromotion = !updateStatus || (isIn(service, State.UPDATING) && updateStatus.message !== PROMOTED);
  return awaitsPromotion ? policyOf(spec?.annotations).canary : undefined;
}

/** The new spec has failed or is on trial, so it must not spread through restarts. */
export function isHeldBack(service: Service): boolean {
  return isIn(service, State.PAUSED) || canaryLimit(service) !== undefined;
}
