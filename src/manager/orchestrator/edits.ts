// Writes a plan's edits to the store.
import { ApiError } from '../../api/errors.js';
import { type Service, type Task, TaskState } from '../../api/swarmkit.js';
import { toTimestamp } from '../../api/time.js';
import { applyRollback } from '../../controlapi/service-changes.js';
import { JOB_RUNS } from '../../model/assess/job-runs.js';
import { type Failure, paused } from '../../model/rollback.js';
import { FALLBACKS, rolloutOf, saveTransition } from '../../model/rollout.js';
import { withRecord } from '../../model/task-record.js';
import { isJob, stateOf } from '../../model/tasks.js';
import { clusterOf } from '../../model/view.js';
import { newId } from '../../runtime/random.js';
import type { Term } from '../../store/term.js';
import type { Transaction } from '../../store/view.js';
import type { Edit } from './plan.js';

/** An edit of a task applies to the task as it is now, which may be newer than the plan. */
export function applyEdit(term: Term, tx: Transaction, serviceId: string, edit: Edit): void {
  if (!('id' in edit)) {
    const service = tx.get('service', serviceId);
    if (service) applyToService(term, tx, service, edit);
    return;
  }
  const task = tx.get('task', edit.id);
  if (!task) return;
  if (edit.do === 'record') tx.update('task', withRecord(task, edit.record));
  else if (edit.do === 'delete') tx.remove('task', task.id);
  else setDesiredState(tx, task, edit.desired);
}

function applyToService(term: Term, tx: Transaction, service: Service, edit: Exclude<Edit, { id: string }>): void {
  const { random } = term.runtime;
  if (edit.do === 'create') tx.create('task', newTask(tx, newId(random), service, edit));
  else if (edit.do === 'run') tx.update('service', { ...service, jobStatus: edit.jobStatus });
  else if (edit.do === 'save-fallback') FALLBACKS.put(tx, random, service.id, edit.fallback);
  else if (edit.do === 'save-runs') JOB_RUNS.put(tx, random, service.id, edit.runs);
  else if (edit.do === 'roll-back') rollBackOrPause(term, tx, service, edit.failure);
  else {
    const { rollout, updateStatus } = edit;
    const shown = updateStatus === service.updateStatus ? service : { ...service, updateStatus };
    saveTransition(tx, random, { service: shown, rollout });
  }
}

function rollBackOrPause(term: Term, tx: Transaction, service: Service, failure: Failure): void {
  try {
    applyRollback(term, tx, service, { to: 'fallback', failure });
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    const [dueTo, cause] = [`${failure.dueTo}; ${error.message}`, `${failure.cause}; ${error.message}`];
    const state = { service, rollout: rolloutOf(tx, service) };
    saveTransition(tx, term.runtime.random, paused(state, { ...failure, dueTo, cause }, tx.now));
  }
}

function setDesiredState(tx: Transaction, task: Task, desiredState: TaskState): void {
  // No agent knows of a task without a node, so none would ever report it stopped.
  if (desiredState >= TaskState.SHUTDOWN && stateOf(task) < TaskState.ASSIGNED) tx.remove('task', task.id);
  else if (desiredState > task.desiredState) tx.update('task', { ...task, desiredState });
}

const endpoints = new WeakMap<Service, Task['endpoint']>();

/** The specs are the service's own objects with no default filled in, or a stock leader would replace the task. */
function newTask(tx: Transaction, id: string, service: Service, edit: Edit & { do: 'create' }): Task {
  const { slot, like, record } = edit;
  const spec = like ? like.spec : service.spec?.task;
  if (!endpoints.has(service)) endpoints.set(service, { spec: service.spec?.endpoint, ports: [], virtualIps: [] });
  const task: Task = {
    id,
    spec,
    specVersion: (like ?? service).specVersion,
    serviceId: service.id,
    slot: typeof slot === 'number' ? slot : 0,
    nodeId: typeof slot === 'string' ? slot : '',
    serviceAnnotations: like ? like.serviceAnnotations : service.spec?.annotations,
    status: { timestamp: toTimestamp(tx.now), state: TaskState.NEW, message: 'created', err: '', appliedBy: '' },
    desiredState: edit.desired,
    networks: [],
    endpoint: endpoints.get(service),
    logDriver: spec?.logDriver ?? clusterOf(tx)?.spec?.taskDefaults?.logDriver,
    assignedGenericResources: [],
    jobIteration: isJob(service.spec) ? { index: service.jobStatus?.jobIteration?.index ?? 0 } : undefined,
    volumes: [],
  };
  return record ? withRecord(task, record) : task;
}
