// The two ways out of a canary.
import { type Binding, bind } from '../../api/calls.js';
import { failedPrecondition } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import { RolloutsDefinition } from '../../api/starling.js';
import { type Service, UpdateStatus_UpdateState as State } from '../../api/swarmkit.js';
import { byIdOrName } from '../../controlapi/lookup.js';
import { rollBack } from '../../controlapi/service-changes.js';
import { canaryLimit, HELD, PROMOTED } from '../../model/rollout.js';
import { isUpToDate, isWanted } from '../../model/tasks.js';
import type { View } from '../../model/view.js';
import type { Term } from '../../store/term.js';
import type { Transaction } from '../../store/view.js';

export function rolloutService(term: Term): Binding {
  const handler =
    (change: (tx: Transaction, service: Service) => void) =>
    async ({ serviceId }: { serviceId: string }) => {
      await term.head.transact((tx) => change(tx, byIdOrName(tx, 'service', serviceId)));
      return {};
    };
  return bind(RolloutsDefinition, {
    promoteUpdate: handler(promote),
    abortUpdate: handler((tx, service) => {
      checkCanAbort(tx, service);
      rollBack(term, tx, service);
    }),
  });
}

function promote(tx: Transaction, service: Service): void {
  const status = service.updateStatus;
  if (status?.message === PROMOTED) return;
  if (!status || !(status.message.startsWith(HELD) || canaryLimit(service) !== undefined)) {
    throw failedPrecondition(
      `service ${nameOf(service)} has no canary to promote${status ? `: ${status.message}` : ''}`,
    );
  }
  tx.update('service', { ...service, updateStatus: { ...status, state: State.UPDATING, message: PROMOTED } });
}

function checkCanAbort(view: View, service: Service): void {
  const { updateStatus, previousSpec, previousSpecVersion } = service;
  if (updateStatus?.state !== State.UPDATING && updateStatus?.state !== State.PAUSED) {
    throw failedPrecondition(`service ${nameOf(service)} has no update to abort`);
  }
  // A second change during the update, such as scaling, has made the new spec the previous one too.
  const previous = { spec: previousSpec, specVersion: previousSpecVersion };
  const updated = view.find('task', 'service', service.id).find((task) => isWanted(task) && isUpToDate(service, task));
  if (updated && previousSpec && isUpToDate(previous, updated)) {
    throw failedPrecondition(
      `service ${nameOf(service)} was changed again during its update, so its previous spec has the update too: ` +
        'choose a revision with swarmctl service history and rollback --to',
    );
  }
}
