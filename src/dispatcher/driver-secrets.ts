// Fetches the secrets that have a driver, for the tasks of one node. A value is held only until it has been sent.
import { messageOf, unavailable } from '../api/errors.js';
import { nameOf } from '../api/objects.js';
import { type Secret, type Task, TaskState, TaskStatus } from '../api/swarmkit.js';
import { toTimestamp } from '../api/time.js';
import { stateOf } from '../model/tasks.js';
import { fetchSecret, type PluginSource } from '../plugins/secret-driver.js';
import { Wakeup } from '../runtime/waiting.js';
import type { Term } from '../store/term.js';

/** A plugin takes only so many calls at once, and a large service asks for thousands. */
const CALLS_PER_DRIVER = 32;

/** The leader's calls to secret drivers. A driver that hangs holds up only the tasks that need it. */
export class SecretDrivers {
  readonly #lines = new Map<string, { running: number; readonly waiting: Wakeup[] }>();

  constructor(
    private readonly term: Term,
    private readonly plugins: PluginSource | undefined,
  ) {}

  /** Undefined if a driver failed. The task is then rejected with the reason, and its restart policy applies. */
  async valuesFor(task: Task, secrets: readonly Secret[], signal: AbortSignal): Promise<Secret[] | undefined> {
    const values: Secret[] = [];
    for (const secret of secrets) {
      try {
        values.push(await this.#fetch(secret, task, signal));
      } catch (error) {
        if (!signal.aborted) await this.#reject(task.id, `secret ${nameOf(secret)}: ${messageOf(error)}`);
        return undefined;
      }
    }
    return values;
  }

  async #fetch(secret: Secret, task: Task, signal: AbortSignal): Promise<Secret> {
    const driver = secret.spec?.driver?.name ?? '';
    if (!this.plugins) throw unavailable(`plugin "${driver}" not found: this manager has no plugins`);
    const line = this.#lines.get(driver) ?? { running: 0, waiting: [] };
    this.#lines.set(driver, line);
    if (line.running < CALLS_PER_DRIVER) line.running++;
    else {
      const turn = new Wakeup();
      line.waiting.push(turn);
      await turn.wait();
    }
    try {
      signal.throwIfAborted();
      return await fetchSecret(this.plugins, secret, task, signal);
    } finally {
      const next = line.waiting.shift();
      if (next) next.wake();
      else if (--line.running === 0) this.#lines.delete(driver);
    }
  }

  async #reject(taskId: string, err: string): Promise<void> {
    const { head, nodeId } = this.term;
    const write = head.transact((tx) => {
      const task = tx.get('task', taskId);
      if (!task || stateOf(task) >= TaskState.STARTING) return;
      const now = toTimestamp(tx.now);
      const fields = { state: TaskState.REJECTED, message: 'fetching secrets', err, timestamp: now, appliedAt: now };
      tx.update('task', { ...task, status: TaskStatus.create({ ...fields, appliedBy: nodeId }) });
    });
    // If the term has ended, the next leader asks the driver again.
    await write.catch(() => {});
  }
}

/** The fetches of one stream of assignments. */
export class Fetches {
  /** By task. Undefined while the answer is on its way. */
  readonly #values = new Map<string, readonly Secret[] | undefined>();
  readonly #running = new Set<Promise<void>>();

  constructor(
    private readonly drivers: Pick<SecretDrivers, 'valuesFor'>,
    private readonly signal: AbortSignal,
    private readonly onDone: (taskId: string) => void,
  ) {}

  /** Starts the fetch the first time. Gives the values once they are there, and none if they cannot be had. */
  take(task: Task, secrets: readonly Secret[]): readonly Secret[] | undefined {
    const values = this.#values.get(task.id);
    if (values) this.#values.delete(task.id);
    else if (!this.#values.has(task.id)) this.#start(task, secrets);
    return values;
  }

  forget(taskId: string): void {
    this.#values.delete(taskId);
  }

  /** The tasks whose values are there to take. */
  answered(): string[] {
    return [...this.#values].filter(([, values]) => values).map(([taskId]) => taskId);
  }

  get busy(): boolean {
    return this.#running.size > 0;
  }

  async settled(): Promise<void> {
    await Promise.all(this.#running);
  }

  #start(task: Task, secrets: readonly Secret[]): void {
    this.#values.set(task.id, undefined);
    const fetch = this.drivers.valuesFor(task, secrets, this.signal).then((values) => {
      this.#running.delete(fetch);
      if (!this.#values.has(task.id)) return;
      this.#values.set(task.id, values ?? []);
      this.onDone(task.id);
    });
    this.#running.add(fetch);
  }
}
