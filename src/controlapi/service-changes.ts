// The three ways in which a caller changes a service. Update status is the orchestrator's from here on.

import { equal } from '../api/equal.js';
import { failedPrecondition, invalidArgument, unimplemented } from '../api/errors.js';
import { nameOf, versionOf } from '../api/objects.js';
import { type Service, type ServiceSpec, UpdateStatus_UpdateState } from '../api/swarmkit.js';
import { toTimestamp } from '../api/time.js';
import { recentSettingsOf } from '../model/capabilities.js';
import { checkServiceLabels, withAutoscaledReplicas } from '../model/labels.js';
import { checkPortsAreFree } from '../model/ports.js';
import { danglingReference } from '../model/references.js';
import { modeOf, nextJobStatus } from '../model/tasks.js';
import type { View } from '../model/view.js';
import { newId } from '../runtime/random.js';
import type { Term } from '../store/term.js';
import type { Transaction } from '../store/view.js';
import { checkServiceNetworks } from './network-checks.js';
import { checkManagersKnow } from './older-managers.js';

/** The spec must have passed `checkServiceSpec`, here and in `replaceSpec`. */
export function createService(term: Term, tx: Transaction, spec: ServiceSpec): Service {
  checkAgainstCluster(term, tx, spec);

  return tx.create('service', {
    id: newId(term.runtime.random),
    spec: withAutoscaledReplicas(undefined, spec),
    specVersion: { index: 0 },
    jobStatus: nextJobStatus(undefined, spec, tx.now),
    pendingDelete: false,
  });
}

/** The service's version must be a committed one, so that no two of its specs share a `specVersion`. */
export function replaceSpec(term: Term, tx: Transaction, service: Service, spec: ServiceSpec): Service {
  checkChangeIsPossible(service, spec);
  checkAgainstCluster(term, tx, spec, service);
  return tx.update('service', {
    ...superseded(service, withAutoscaledReplicas(service, spec), tx.now),
    specVersion: { index: versionOf(service) },
    updateStatus: undefined,
  });
}

export function rollBack(term: Term, tx: Transaction, service: Service): Service {
  const spec = service.previousSpec;
  if (!spec) throw failedPrecondition(`service ${service.id} does not have a previous spec`);
  checkCanReturnTo(tx, service, spec);
  checkAgainstCluster(term, tx, spec, service);
  return tx.update('service', {
    ...superseded(service, spec, tx.now),
    specVersion: service.previousSpecVersion,
    updateStatus: {
      state: UpdateStatus_UpdateState.ROLLBACK_STARTED,
      message: 'manually requested rollback',
      startedAt: toTimestamp(tx.now),
    },
  });
}

export function checkCanReturnTo(view: View, service: Service, spec: ServiceSpec): void {
  const dangling = danglingReference(view, spec);
  if (dangling) throw invalidArgument(`service ${nameOf(service)} cannot be rolled back: ${dangling}`);
}

/** Keeps the current spec as the previous one. */
function superseded(service: Service, spec: ServiceSpec, now: number): Service {
  return {
    ...service,
    spec,
    previousSpec: service.spec,
    previousSpecVersion: service.specVersion,
    jobStatus: nextJobStatus(service, spec, now),
  };
}

function checkChangeIsPossible({ spec: current }: Service, spec: ServiceSpec): void {
  if (!equal(spec.networks, current?.networks) && equal(spec.task?.networks, current?.task?.networks)) {
    throw unimplemented('networks must be migrated to TaskSpec before being changed');
  }
  if (modeOf(spec) !== modeOf(current)) throw unimplemented('service mode change is not allowed');
  if (spec.annotations?.name !== current?.annotations?.name) throw unimplemented('renaming services is not supported');
}

function checkAgainstCluster(term: Term, view: View, spec: ServiceSpec, current?: Service): void {
  if (!equal(spec.endpoint, current?.spec?.endpoint)) checkPortsAreFree(view, current?.id ?? '', spec.endpoint);
  const dangling = danglingReference(view, spec);
  if (dangling) throw invalidArgument(dangling);
  checkServiceLabels(spec, (name) => view.byName('service', name));
  checkManagersKnow(term.membership, view, recentSettingsOf(spec.task));
  checkServiceNetworks(view, spec);
}
