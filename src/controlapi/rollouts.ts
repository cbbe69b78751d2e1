// What an operator does to a service without writing a spec: promote, abort, roll back, scale and run.
import { type Binding, bind } from '../api/calls.js';
import { equal } from '../api/equal.js';
import { failedPrecondition } from '../api/errors.js';
import { nameOf, versionOf } from '../api/objects.js';
import {
  JobRuns_Outcome as Outcome,
  Rollout_Phase as Phase,
  type RolloutRequest,
  type RolloutResponse,
  RolloutsDefinition,
} from '../api/starling.js';
import type { Service } from '../api/swarmkit.js';
import { outcomeOf } from '../model/assess/job-runs.js';
import { slotsOf } from '../model/assess/slots.js';
import { policyOf } from '../model/labels.js';
import { checkSeen, isUpdating, rolloutOf, saveTransition, showing } from '../model/rollout.js';
import { PROMOTED_WORDS } from '../model/rollout-status.js';
import { scaledTo } from '../model/scaling.js';
import { checkServiceSpec } from '../model/spec/service.js';
import { isJob, nextRun } from '../model/tasks.js';
import type { Term } from '../store/term.js';
import type { Transaction } from '../store/view.js';
import { byIdOrName } from './lookup.js';
import { RecordSweeper } from './record-sweeper.js';
import { revisionSpec } from './revisions/history.js';
import { applyRollback, replaceSpec } from './service-changes.js';

type Action = (term: Term, tx: Transaction, service: Service) => Service;

export function rolloutService(term: Term): Binding {
  term.head.addStage(new RecordSweeper(term.head));
  async function act({ serviceId, seenVersion }: RolloutRequest, action: Action): Promise<RolloutResponse> {
    const service = await term.head.save('service', (tx) => {
      const current = byIdOrName(tx, 'service', serviceId);
      checkSeen(current, seenVersion);
      return action(term, tx, current);
    });
    return { service };
  }
  /** A new spec takes the service's version as its own, so the service must not have changed in this entry. */
  async function actAlone(request: RolloutRequest, action: Action): Promise<RolloutResponse> {
    for (;;) {
      let acted = false;
      const response = await act(request, (_, tx, service) => {
        acted = versionOf(service) !== tx.index;
        return acted ? action(term, tx, service) : service;
      });
      if (acted) return response;
    }
  }
  return bind(RolloutsDefinition, {
    promoteUpdate: (request) => act(request, promote),
    abortUpdate: (request) => act(request, abort),
    runJob: (request) => act(request, run),
    scaleService: (request) => actAlone(request, (_, tx, service) => scale(term, tx, service, request.replicas)),
    rollBack: (request) =>
      actAlone(request, (_, tx, service) => {
        const spec = request.revision > 0 && revisionSpec(tx, service, request.revision);
        return applyRollback(term, tx, service, spec ? { to: 'revision', spec, keepScale: true } : { to: 'fallback' });
      }),
  });
}

const promote: Action = ({ runtime }, tx, service) => {
  const rollout = rolloutOf(tx, service);
  const { phase, awaitsPromotion } = rollout;
  const hasCanary = policyOf(service.spec?.annotations).canary !== undefined;
  if (phase === Phase.UPDATING && hasCanary && !awaitsPromotion) return service;
  if (phase !== Phase.HELD && !(phase === Phase.UPDATING && awaitsPromotion)) {
    const status = service.updateStatus?.message;
    throw failedPrecondition(`service ${nameOf(service)} has no canary to promote${status ? `: ${status}` : ''}`);
  }
  const promoted = { ...rollout, phase: Phase.UPDATING, awaitsPromotion: false };
  return saveTransition(tx, runtime.random, showing(service, promoted, PROMOTED_WORDS, tx.now));
};

const abort: Action = (term, tx, service) => {
  if (!isUpdating(rolloutOf(tx, service)))
    throw failedPrecondition(`service ${nameOf(service)} has no update to abort`);
  return applyRollback(term, tx, service, { to: 'fallback' });
};

/** A run that keeps failing gives way. One that is at work does so only where a tick would make it. */
const run: Action = (_, tx, service) => {
  const name = nameOf(service);
  if (!isJob(service.spec)) throw failedPrecondition(`service ${name} is not a job, so it has no run to start`);
  const slots = slotsOf(tx, service, tx.now);
  const atWork = slots.length > 0 && outcomeOf(tx, service, slots) === Outcome.RUNNING;
  if (atWork && policyOf(service.spec?.annotations).cronOverlap !== 'replace') {
    throw failedPrecondition(
      `job ${name} is running already: wait for it, or replace that run with service update --force`,
    );
  }
  return tx.update('service', { ...service, jobStatus: nextRun(service, tx.now) });
};

function scale(term: Term, tx: Transaction, service: Service, replicas: number): Service {
  const spec = scaledTo(service, replicas);
  // An update that changes nothing would resume one that is paused.
  return equal(spec, service.spec) ? service : replaceSpec(term, tx, service, checkServiceSpec(spec));
}
