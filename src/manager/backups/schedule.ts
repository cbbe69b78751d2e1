// Starts each backup when it is due. One that a change of leader cut short is still due, so the next leader makes it.
import { messageOf } from '../../api/errors.js';
import type { Task } from '../../api/swarmkit.js';
import { toTimestamp } from '../../api/time.js';
import { annotationsOf, BACKUPS, backupDueAt, backupStatus, CLUSTER } from '../../model/backups.js';
import { policyOf } from '../../model/labels.js';
import { isServing } from '../../model/tasks.js';
import { supervise } from '../../runtime/supervise.js';
import { Wakeup } from '../../runtime/waiting.js';
import type { Term } from '../../store/term.js';
import type { BackupJobs } from './jobs.js';

/** The wall clock may be set while a timer runs. */
const LONGEST_WAIT_MS = 60_000;
const TASK_WAIT_MS = 5000;

export function startSchedule({ runtime, store, head }: Term, jobs: BackupJobs): void {
  const { clock, log, random } = runtime;
  const { signal } = head;
  const view = store.committed;
  const wakeup = new Wakeup();
  const running = new Set<string>();
  const isScheduled = (subject: string): boolean => policyOf(annotationsOf(view, subject)).backupSchedule !== undefined;
  const subjects = new Set([
    ...[CLUSTER, ...view.all('service').map(({ id }) => id)].filter(isScheduled),
    ...BACKUPS.all(view).map((resource) => BACKUPS.nameOf(resource)),
  ]);

  async function run(subject: string): Promise<void> {
    const service = view.get('service', subject);
    running.add(subject);
    try {
      await jobs.recording(subject, () => (service ? jobs.backUpService(service) : jobs.backUpCluster()));
    } catch (error) {
      if (!signal.aborted) log.warn({ subject, cause: messageOf(error) }, 'a scheduled backup failed');
    }
    running.delete(subject);
    wakeup.wake();
  }

  /** Gives the time at which to look again. */
  async function look(subject: string): Promise<number> {
    if (!isScheduled(subject)) {
      await head.transact((tx) => BACKUPS.remove(tx, subject));
      if (!isScheduled(subject)) subjects.delete(subject);
      return Infinity;
    }
    if (!BACKUPS.get(view, subject))
      await head.transact((tx) => BACKUPS.put(tx, random, subject, backupStatus({ since: toTimestamp(tx.now) })));
    const due = running.has(subject) ? Infinity : (backupDueAt(view, subject) ?? Infinity);
    if (due > clock.now()) return due;
    // If no task comes, the backup becomes overdue.
    const serves = (task: Task): boolean => isServing(view, task);
    if (subject !== CLUSTER && !view.find('task', 'service', subject).some(serves)) return clock.now() + TASK_WAIT_MS;
    void run(subject);
    return Infinity;
  }

  store.onCommit(({ changes }) => {
    for (const change of changes) {
      if (change.kind === 'resource' && change.after?.kind === BACKUPS.kind) wakeup.wake();
      if (change.kind !== 'service' && change.kind !== 'cluster') continue;
      const subject = change.kind === 'cluster' ? CLUSTER : change.id;
      if (isScheduled(subject)) subjects.add(subject);
      if (subjects.has(subject)) wakeup.wake();
    }
  }, signal);

  void supervise(runtime, 'backup schedule', signal, async () => {
    while (!signal.aborted) {
      let next = Infinity;
      for (const subject of [...subjects]) next = Math.min(next, await look(subject));
      const wait = Math.min(Math.max(next - clock.now(), 1), LONGEST_WAIT_MS);
      const timer = next < Infinity ? clock.after(wait, () => wakeup.wake()) : undefined;
      await wakeup.wait(signal);
      timer?.cancel();
    }
  });
}
