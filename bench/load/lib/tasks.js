import { now, retry, tally } from './util.js';
import { TaskState } from './wire.js';

const WATCH = { entries: [{ kind: 'task', action: 'WATCH_ACTION_UPDATE' }] };
const MAX_REOPENS = 20;
const SILENCE_MS = 15_000;

/**
 * Calls `onRunning(task, time)` once for each of this run's tasks, when the leader first shows it RUNNING.
 * Resolves once the watch is in place. A broken watch is reopened, and a list fills the hole.
 */
export async function watchRunning(cluster, onRunning) {
  const seen = new Set();
  let reopens = 0;

  function observe(tasks) {
    const time = now();
    for (const task of tasks) {
      if (task.status.state !== TaskState.RUNNING || seen.has(task.id)) continue;
      if (!task.service_annotations.name.startsWith(cluster.name)) continue;
      seen.add(task.id);
      onRunning(task, time);
    }
  }

  const open = () =>
    new Promise((resolve, reject) => {
      const { leader } = cluster;
      let live = false;
      const stream = leader.stream(
        'Watch/Watch',
        WATCH,
        ({ events }) => {
          live = true;
          resolve();
          observe(events.map((event) => event.object.task));
        },
        (error) => {
          clearInterval(pulse);
          if (live) reopen(error).catch((failure) => tally(cluster.errors, failure));
          live = false;
          reject(error);
        },
      );
      // A manager that loses power does not end its streams: they only fall silent.
      const pulse = setInterval(() => leader.call('Health/Check', {}, SILENCE_MS).catch(() => stream.cancel()), 2000);
    });

  async function reopen(error) {
    if (++reopens > MAX_REOPENS) throw error;
    tally(cluster.errors, error);
    await retry(10, cluster.signal, () => cluster.findLeader().then(open));
    observe((await retry(3, cluster.signal, () => cluster.control('ListTasks'))).tasks);
  }

  await open();
}
