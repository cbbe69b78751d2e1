// A worker that runs nothing: every task is at once in the state the manager wants.
import { Connection } from './connection.js';
import { sleep } from './util.js';
import { enumOf, TaskState } from './wire.js';

// The stock agent's patience, so that a slow manager loses these sessions when it would lose real ones.
const PATIENCE_MS = 5000;
const MAX_BACKOFF_MS = 8000;
const STATUSES_PER_CALL = 1024;
const { UPDATE } = enumOf('AssignmentChange.AssignmentAction');

function statusUpdate(task) {
  const state = Math.min(task.desired_state, TaskState.SHUTDOWN);
  if (task.status.state >= state || task.status.state > TaskState.RUNNING) return [];
  const ms = Date.now();
  const timestamp = { seconds: Math.floor(ms / 1000), nanos: (ms % 1000) * 1e6 };
  return [{ task_id: task.id, status: { state, timestamp, message: 'simulated' } }];
}

export class Agent {
  /** True from a session's first assignments message until that session drops. */
  connected = false;
  #config;
  #sessionId = '';
  #stopped = false;
  #drop;
  #back;

  constructor(config) {
    this.#config = config;
  }

  /** Holds a session until stopped or aborted, moving to the next manager whenever it drops. */
  async run(signal) {
    const { addrs, index, onDrop } = this.#config;
    for (let turn = index, backoff = 0; !this.#stopped && !signal.aborted; turn++) {
      const error = await this.#session(addrs[turn % addrs.length]);
      backoff = Math.min(100 + (this.connected ? 0 : 2 * backoff), MAX_BACKOFF_MS);
      this.connected = false;
      if (this.#stopped) return;
      if (error) onDrop(error);
      await this.#back;
      await sleep(Math.random() * backoff);
    }
  }

  /** Drops the session, and opens the next once `back` has resolved. */
  leaveUntil(back) {
    this.#back = back;
    this.connected = false;
    this.#drop?.();
  }

  stop() {
    this.#stopped = true;
    this.#drop?.();
  }

  /** Resolves to the error that ended the session. */
  async #session(addr) {
    const { identity, description, onTask, onReport } = this.#config;
    const connection = new Connection(addr, identity);
    const streams = [];
    let open = true;
    let drop;
    const dropped = new Promise((resolve) => {
      this.#drop = drop = resolve;
    });
    let timer = setTimeout(() => drop(new Error('Dispatcher/Session: no answer in time')), PATIENCE_MS);

    const heartbeat = () =>
      connection
        .call('Dispatcher/Heartbeat', { session_id: this.#sessionId }, PATIENCE_MS)
        .then(({ period }) => {
          if (open) timer = setTimeout(heartbeat, Number(period.seconds) * 1000 + period.nanos / 1e6);
        })
        .catch(drop);

    const onAssignments = ({ changes }) => {
      if (!open) return;
      this.connected = true;
      const tasks = changes.filter((c) => c.action === UPDATE && c.assignment.task).map((c) => c.assignment.task);
      tasks.forEach(onTask);
      const pending = tasks.flatMap(statusUpdate);
      while (pending.length > 0) {
        onReport();
        const updates = pending.splice(0, STATUSES_PER_CALL);
        connection.call('Dispatcher/UpdateTaskStatus', { session_id: this.#sessionId, updates }).catch(drop);
      }
    };

    const onSession = ({ session_id }) => {
      if (!open || streams.length > 1) return;
      clearTimeout(timer);
      this.#sessionId = session_id;
      heartbeat();
      streams.push(connection.stream('Dispatcher/Assignments', { session_id }, onAssignments, drop));
    };

    streams.push(
      connection.stream('Dispatcher/Session', { description, session_id: this.#sessionId }, onSession, drop),
    );
    const error = await dropped;
    open = false;
    clearTimeout(timer);
    for (const stream of streams) stream.cancel();
    connection.close();
    return error;
  }
}
