// Rolling updates and rollbacks: which slots go next, and the service's update status.

import {
  UpdateConfig_FailureAction as FailureAction,
  type Service,
  UpdateStatus_UpdateState as State,
  type UpdateStatus,
} from '../../api/swarmkit.js';
import { formatDuration, toTimestamp } from '../../api/time.js';
import { policyOf, withAutoscaledReplicas } from '../../model/labels.js';
import { danglingReference } from '../../model/references.js';
import {
  canaryLimit,
  HELD,
  isPaused,
  isRollingBack,
  isRollingOut,
  rolloutConfigOf,
  rolloutId,
} from '../../model/rollout.js';
import { recordOf, type TaskRecord } from '../../model/task-record.js';
import type { Context, Edit } from './plan.js';
import { replace } from './replacement.js';
import type { Slots } from './slot-index.js';
import type { Tag } from './slot-tags.js';

const MAX_REPLACED_AT_ONCE = 256;

function countOutdated(slots: Slots): number {
  return slots.count('outdated') + slots.count('outdated-idle') + slots.count('outdated-unplaced');
}

export function rollOut(context: Context, slots: Slots): Edit[] {
  const { service, now } = context;
  if (isPaused(service)) return [];
  const outdated = countOutdated(slots);
  const unfinished = slots.count('updating') + slots.count('stalled');
  const parallelism = rolloutConfigOf(service).parallelism || Infinity;
  const places = parallelism - slots.count('busy');

  if (!isRollingOut(service)) {
    // A change of the spec clears the status, also when the tasks in flight are still right.
    if (outdated === 0 && (service.updateStatus || unfinished === 0)) {
      return replaceSome(context, slots, ['misplaced'], places, { cause: 'rebalance' });
    }
    const updateStatus = { state: State.UPDATING, message: 'update in progress', startedAt: toTimestamp(now) };
    return [{ do: 'service', change: { updateStatus } }];
  }

  const failure = failureOf(service, slots);
  if (failure) return [{ do: 'service', change: afterFailure(context, failure) }];
  const proven = unfinished + slots.count('monitored') === 0;
  if (outdated === 0) return proven ? [completion(context)] : [];

  const updated = slots.count('filled') - outdated;
  const allowed = (canaryLimit(service) ?? Infinity) - updated;
  if (allowed <= 0) return proven ? holdForPromotion(service, updated, outdated) : [];
  const rollout = rolloutId(service);
  if (slots.count('outdated-unplaced') > 0) {
    return replaceSome(context, slots, ['outdated-unplaced'], allowed, { cause: 'refresh', rollout });
  }
  // Slots that are down come first: mending them costs no capacity.
  const next: Tag[] = ['outdated-idle', 'outdated'];
  return replaceSome(context, slots, next, Math.min(places, allowed), { cause: 'update', rollout });
}

function replaceSome(context: Context, slots: Slots, tags: readonly Tag[], count: number, record: TaskRecord): Edit[] {
  return slots.tagged(tags, Math.min(count, MAX_REPLACED_AT_ONCE)).flatMap((slot) => replace(context, slot, record));
}

/** Completes "update paused due to…". */
function failureOf(service: Service, slots: Slots): string | undefined {
  const { failureAction, maxFailureRatio } = rolloutConfigOf(service);
  if (failureAction === FailureAction.CONTINUE) return undefined;
  const stalled = slots.tagged(['stalled'], 1)[0]?.tasks.at(-1);
  if (stalled) {
    const deadline = formatDuration(policyOf(service.spec?.annotations).updateDeadline ?? 0);
    const cause = stalled.status?.err ? `: ${stalled.status.err}` : '';
    return `task ${stalled.id} not running within the deadline of ${deadline}${cause}`;
  }
  // The ratio is a 32-bit float on the wire.
  const ratio = Math.fround(slots.count('failed') / (slots.count('touched') + countOutdated(slots)));
  if (!(ratio > Math.fround(maxFailureRatio))) return undefined;
  const failed = slots.tagged(['failed']).at(-1)?.tasks.at(-1);
  return `failure or early termination of task ${recordOf(failed).failure?.task}`;
}

function afterFailure({ view, service }: Context, failure: string): Partial<Service> {
  if (isRollingBack(service)) return withStatus(service, State.ROLLBACK_PAUSED, `rollback paused due to ${failure}`);
  const paused = `update paused due to ${failure}`;
  if (rolloutConfigOf(service).failureAction === FailureAction.PAUSE) return withStatus(service, State.PAUSED, paused);
  const { previousSpec, previousSpecVersion } = service;
  const obstacle = previousSpec ? danglingReference(view, previousSpec) : 'there is no previous spec';
  if (obstacle || !previousSpec) return withStatus(service, State.PAUSED, `${paused}; cannot roll back: ${obstacle}`);
  return {
    ...withStatus(service, State.ROLLBACK_STARTED, `update rolled back due to ${failure}`),
    spec: withAutoscaledReplicas(service, previousSpec),
    specVersion: previousSpecVersion,
    previousSpec: undefined,
    previousSpecVersion: undefined,
  };
}

function withStatus(service: Service, state: State, message: string): { updateStatus: UpdateStatus } {
  return { updateStatus: { ...service.updateStatus, state, message } };
}

function completion({ service, now }: Context): Edit {
  const { updateStatus } = isRollingBack(service)
    ? withStatus(service, State.ROLLBACK_COMPLETED, 'rollback completed')
    : withStatus(service, State.COMPLETED, 'update completed');
  return { do: 'service', change: { updateStatus: { ...updateStatus, completedAt: toTimestamp(now) } } };
}

/** As a pause, which Docker's client reports and a stock leader respects. */
function holdForPromotion(service: Service, updated: number, outdated: number): Edit[] {
  const message = `${HELD} (${updated} of ${updated + outdated} tasks): promote or abort it`;
  return [{ do: 'service', change: withStatus(service, State.PAUSED, message) }];
}
