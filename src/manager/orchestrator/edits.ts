// Writes a plan's edits to the store.
import { type Service, type Task, TaskState } from '../../api/swarmkit.js';
import { toTimestamp } from '../../api/time.js';
import { withRecord } from '../../model/task-record.js';
import { isJob, stateOf } from '../../model/tasks.js';
import { clusterOf } from '../../model/view.js';
import { newId, type Random } from '../../runtime/random.js';
import type { Transaction } from '../../store/view.js';
import type { Edit } from './plan.js';

/** An edit of a task applies to the task as it is now, which may be newer than the plan. */
export function applyEdit(tx: Transaction, random: Random, serviceId: string, edit: Edit): void {
  if (edit.do === 'create' || edit.do === 'service') {
    const service = tx.get('service', serviceId);
    if (!service) return;
    if (edit.do === 'service') tx.update('service', { ...service, ...edit.change });
    else tx.create('task', newTask(tx, newId(random), service, edit));
    return;
  }
  const task = tx.get('task', edit.id);
  if (!task) return;
  if (edit.do === 'record') tx.update('task', withRecord(task, edit.record));
  else if (edit.do === 'delete') tx.remove('task', task.id);
  else setDesiredState(tx, task, edit.desired);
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
