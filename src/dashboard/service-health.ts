// A service's state in a word, and the reason for it.
import { type Service, type Task, TaskState, UpdateStatus_UpdateState as Update } from '../api/swarmkit.js';
import { toMillis } from '../api/time.js';
import { serviceStatus } from '../model/assess/counts.js';
import { HELD_WORDS as HELD } from '../model/rollout-status.js';
import { hasEnded, isJob, isLost, isRunning, isUpToDate, isWanted, stateOf } from '../model/tasks.js';
import type { View } from '../model/view.js';
import type { ServiceRow, Tone } from './protocol.js';

type Health = Pick<
  ServiceRow,
  'desired' | 'ready' | 'tone' | 'status' | 'reason' | 'updated' | 'failures' | 'lastFailure'
>;

export const timeOf = ({ status }: Task): number => toMillis(status?.appliedAt ?? status?.timestamp);
export const hasFailed = (task: Task): boolean =>
  stateOf(task) === TaskState.FAILED || stateOf(task) === TaskState.REJECTED;

const newest = (tasks: readonly Task[]): Task | undefined =>
  tasks.reduce<Task | undefined>((best, task) => (best && timeOf(best) > timeOf(task) ? best : task), undefined);

/** What holds up a task now, or else why the last one failed, in a slot that has nothing running. */
function obstacleOf(view: View, tasks: readonly Task[], running: readonly Task[]): string {
  const slotOf = (task: Task): number | string => task.slot || task.nodeId;
  const filled = new Set(running.map(slotOf));
  const open = tasks.filter((task) => !filled.has(slotOf(task)));
  const waiting = open.filter((task) => isWanted(task) && !hasEnded(task));
  const blocked = newest(waiting.filter(({ status }) => status?.err)) ?? newest(open.filter(hasFailed));
  if (blocked) return blocked.status?.err || 'a task failed';
  return waiting.some(({ nodeId }) => nodeId && isLost(view.get('node', nodeId)))
    ? 'a node that runs its tasks is down'
    : '';
}

export function serviceHealth(view: View, service: Service): Health {
  const tasks = view.find('task', 'service', service.id);
  const running = tasks.filter((task) => isRunning(task, view.get('node', task.nodeId)));
  const failed = tasks.filter(hasFailed);
  const { desiredTasks, completedTasks } = serviceStatus(view, service.id);
  const job = isJob(service.spec);
  const desired = job ? (service.spec?.replicatedJob?.totalCompletions ?? desiredTasks + completedTasks) : desiredTasks;
  const ready = job ? completedTasks : running.length;
  const last = newest(failed);
  const is = (tone: Tone, status: string, reason = '', updated?: number): Health => ({
    desired,
    ready,
    tone,
    status,
    reason,
    updated,
    failures: failed.length,
    lastFailure: last ? timeOf(last) : 0,
  });
  const progress = (): number => running.filter((task) => isUpToDate(service, task)).length;
  const { state, message = '' } = service.updateStatus ?? {};
  const obstacle = ready < desired ? obstacleOf(view, tasks, running) : '';

  if (state === Update.PAUSED && message.startsWith(HELD)) return is('held', 'Canary waiting', message, progress());
  if (state === Update.PAUSED || state === Update.ROLLBACK_PAUSED) {
    const why = last?.status?.err ? `${message}: ${last.status.err}` : message;
    return is('bad', state === Update.PAUSED ? 'Update paused' : 'Rollback paused', why, progress());
  }
  if (state === Update.UPDATING || state === Update.ROLLBACK_STARTED) {
    return is('busy', state === Update.UPDATING ? 'Updating' : 'Rolling back', obstacle, progress());
  }
  if (job && !service.jobStatus?.lastExecution && tasks.length === 0) return is('idle', 'Scheduled');
  if (obstacle) return is('bad', job ? 'Failing' : ready === 0 ? 'Down' : 'Degraded', obstacle);
  if (job) return ready < desired ? is('busy', 'Running') : is('idle', 'Completed');
  if (ready !== desired) return is('busy', ready < desired ? 'Starting' : 'Scaling down');
  return desired === 0 ? is('idle', 'Stopped') : is('good', 'Running', last?.status?.err);
}
