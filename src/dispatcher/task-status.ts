// Stores what agents report. A node speaks only for its own tasks, and a task's state never goes back.
import { equal } from '../api/equal.js';
import { invalidArgument, permissionDenied } from '../api/errors.js';
import {
  type UpdateTaskStatusRequest_TaskStatusUpdate as Report,
  type Task,
  TaskState,
  TaskStatus,
  type Timestamp,
} from '../api/swarmkit.js';
import { toTimestamp } from '../api/time.js';
import { encode } from '../api/wire.js';
import { forEachSliced } from '../runtime/waiting.js';
import type { Term } from '../store/term.js';
import type { Transaction } from '../store/view.js';

export const MAX_STATUS_TEXT = 4096;
/** The ports that a task may report are not counted here, since its spec bounds them. */
const MAX_STATUS_BYTES = 64 * 1024;
const BYTES_PER_PORT = 128;
const YEAR_10000 = 253_402_300_800;

/** Resolves once every report that changes something is committed. The reports of one turn share a log entry. */
export async function storeStatuses(term: Term, nodeId: string, reports: readonly Report[]): Promise<void> {
  const { head, store, runtime } = term;
  const news: { readonly taskId: string; readonly status: TaskStatus }[] = [];
  await forEachSliced(runtime.clock, reports, ({ taskId, status: reported }) => {
    const task = store.committed.get('task', taskId);
    if (!task || !reported) return;
    if (task.nodeId !== nodeId) throw permissionDenied('cannot update a task not assigned this node');
    const status = trimmed(reported);
    if (!advances(task, status)) return;
    checkStatus(task, status);
    news.push({ taskId, status });
  });
  const failures: unknown[] = [];
  const writes: Promise<unknown>[] = [];
  await forEachSliced(runtime.clock, news, ({ taskId, status }) => {
    writes.push(head.transact((tx) => write(tx, term.nodeId, taskId, status)).catch((error) => failures.push(error)));
  });
  await Promise.all(writes);
  if (failures.length > 0) throw failures[0];
}

function write(tx: Transaction, leaderId: string, taskId: string, status: TaskStatus): void {
  const task = tx.get('task', taskId);
  if (!task || !advances(task, status)) return;
  const appliedAt = toTimestamp(tx.now);
  const timestamp = isValidTime(status.timestamp) ? status.timestamp : appliedAt;
  tx.update('task', { ...task, status: { ...status, timestamp, appliedBy: leaderId, appliedAt } });
}

/** Agents report everything again on each session. The time of a state stays the time at which it was first seen. */
function advances({ status: stored }: Task, status: TaskStatus): boolean {
  if (!stored || stored.state < TaskState.ASSIGNED) return false;
  if (status.state !== stored.state) return status.state > stored.state && stored.state <= TaskState.RUNNING;
  return (
    status.message !== stored.message ||
    status.err !== stored.err ||
    !equal(status.container, stored.container) ||
    !equal(status.portStatus, stored.portStatus)
  );
}

function checkStatus(task: Task, status: TaskStatus): void {
  if (TaskState[status.state] === undefined || status.state === TaskState.REMOVE) {
    throw invalidArgument(`task ${task.id}: ${status.state} is not a state that a node can report`);
  }
  const limit = MAX_STATUS_BYTES + BYTES_PER_PORT * (task.endpoint?.ports.length ?? 0);
  if (encode(TaskStatus, status).length > limit)
    throw invalidArgument(`task ${task.id}: its status is over ${limit} bytes`);
}

/** An Engine's error can be of any length, and the task's end must be stored all the same. */
function trimmed(status: TaskStatus): TaskStatus {
  const { message, err } = status;
  if (message.length <= MAX_STATUS_TEXT && err.length <= MAX_STATUS_TEXT) return status;
  const cut = (text: string): string => (text.length > MAX_STATUS_TEXT ? `${text.slice(0, MAX_STATUS_TEXT)}...` : text);
  return { ...status, message: cut(message), err: cut(err) };
}

function isValidTime(time: Timestamp | undefined): boolean {
  return time !== undefined && time.seconds >= 0 && time.seconds < YEAR_10000 && time.nanos >= 0 && time.nanos < 1e9;
}
