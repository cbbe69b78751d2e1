// Moves one task forward through Swarm's states, which never go back.

import { equal } from '../../api/equal.js';
import { messageOf } from '../../api/errors.js';
import { type Task, TaskState, TaskStatus } from '../../api/swarmkit.js';
import { toTimestamp } from '../../api/time.js';
import { policyOf } from '../../model/labels.js';
import { localMountsOf } from '../../model/local-mounts.js';
import { type ReadyCheck, readyCheckOf } from '../../model/readiness.js';
import type { Runtime } from '../../runtime/runtime.js';
import { childController, Listeners, unlessAborted } from '../../runtime/signals.js';
import { Backoff, deferred, sleep, Wakeup } from '../../runtime/waiting.js';
import type { Executor, TaskContext, TaskController } from '../executor.js';
import { watchReadiness } from './readiness.js';

/** A status is stored by every manager, so an Engine's or a plugin's long error is cut. */
const MAX_ERROR_LENGTH = 2000;
const STARTING = 'starting';
const AWAITING_PROBE = 'waiting for the readiness probe';

export interface DriverOptions {
  readonly runtime: Runtime;
  readonly executor: Executor;
  readonly context: Omit<TaskContext, 'task' | 'progress'>;
  /** Aborting it abandons the task as it is. */
  readonly signal: AbortSignal;
  onStatus(driver: TaskDriver): void;
  /** All on this node. */
  drivers(): Iterable<TaskDriver>;
}

export class TaskDriver {
  readonly controller: TaskController;
  /** Fires when the status changes. */
  readonly changed = new Listeners();
  /** Resolves once the task is removed or abandoned. */
  readonly done: Promise<void>;
  #task: Task;
  #status: TaskStatus;
  /** Whether a manager has sent the task since swarmd started. Until then it may be stale, and lacks its secrets. */
  #confirmed: boolean;
  #unwanted = false;
  #stopped = false;
  readonly #hasStopped = deferred();
  /** Aborts when the task should no longer run. */
  readonly #running: AbortController;
  readonly #wakeup = new Wakeup();

  constructor(
    private readonly options: DriverOptions,
    task: Task,
    confirmed: boolean,
    status = TaskStatus.fromPartial({}),
  ) {
    this.#task = task;
    this.#status = status;
    this.#confirmed = confirmed;
    this.#running = childController(options.signal);
    this.controller = options.executor.controller({
      ...options.context,
      task: () => this.#task,
      // A secret driver's value for one task alone comes under an ID of its own.
      secret: (id) => options.context.secret(`${id}.${task.id}`) ?? options.context.secret(id),
      progress: (message) => this.#set(this.#status.state, message),
    });
    this.#interruptIfOver();
    // Not at once: the owner must have this driver before it hears of a status.
    this.done = Promise.resolve().then(() => this.#live());
  }

  /** With the status that a manager last sent. */
  get task(): Task {
    return this.#task;
  }

  get status(): TaskStatus {
    return this.#status;
  }

  /** Whether the status is only a step on the way to the state that is wanted, so that no manager acts on it. */
  get passing(): boolean {
    const { state, message, err } = this.#status;
    const { desiredState, spec, serviceAnnotations } = this.#task;
    if (err !== '' || state >= Math.min(desiredState, TaskState.RUNNING)) return false;
    if (state < TaskState.STARTING) return true;
    // From here on the managers count its volumes as written, and may list it. One that waits for a check is up.
    return message === STARTING && !spec?.container?.mounts.length && !policyOf(serviceAnnotations).publishUnready;
  }

  get unwanted(): boolean {
    return this.#unwanted;
  }

  /** A manager may call a task ended before it has stopped here. */
  get stopped(): boolean {
    return this.#stopped;
  }

  update(task: Task): void {
    this.#task = { ...task, desiredState: Math.max(task.desiredState, this.#task.desiredState) };
    const confirmed = this.#confirmed;
    this.#confirmed = true;
    // The last writes before a crash may be lost, and then the managers know more than the disk.
    const known = task.status;
    if (!confirmed && known && known.state > this.#status.state) this.#status = known;
    this.#interruptIfOver();
    this.#wakeup.wake();
  }

  /** Stops the task with its grace period, and removes all that is left of it. */
  remove(): void {
    this.#unwanted = true;
    this.#running.abort();
    this.#wakeup.wake();
  }

  #interruptIfOver(): void {
    const { desiredState, status } = this.#task;
    const ended = Math.max(status?.state ?? 0, this.#status.state) > TaskState.RUNNING;
    if (ended || desiredState >= TaskState.SHUTDOWN) this.#running.abort();
  }

  async #live(): Promise<void> {
    const { signal } = this.options;
    const [state, message, error] = await this.#run();
    this.#running.abort();
    if (state === TaskState.SHUTDOWN && this.#status.state === TaskState.RUNNING) await this.#linger();
    await this.#insist('stop');
    if (signal.aborted) return;
    this.#stopped = true;
    this.#hasStopped.resolve();
    if (this.#status.state <= TaskState.RUNNING) this.#set(state, message, error);
    while (!this.#unwanted && !signal.aborted) await this.#wakeup.wait(signal);
    await this.#insist('remove');
  }

  /** Returns how the task ended. That is reported only once it has really stopped. */
  async #run(): Promise<[state: TaskState, message: string, error?: string]> {
    const { signal } = this.#running;
    const check = this.controller.probe && readyCheckOf(this.#task);
    try {
      if (this.#status.state < TaskState.RUNNING) await this.#allowed(TaskState.READY);
      if (this.#status.state < TaskState.READY) {
        this.#set(TaskState.PREPARING, 'preparing');
        await this.controller.prepare(signal);
        this.#set(TaskState.READY, 'prepared');
      }
      if (this.#status.state < TaskState.RUNNING) {
        await this.#allowed(TaskState.RUNNING);
        if (this.#status.state < TaskState.STARTING) await this.#awaitForerunners();
        this.#set(TaskState.STARTING, STARTING);
        await this.controller.start(signal);
        signal.throwIfAborted();
        if (!check) this.#set(TaskState.RUNNING, 'started');
      }
      signal.throwIfAborted();
      const ended = this.controller.wait(signal);
      await (check ? Promise.race([ended, this.#watchReadiness(check).then(() => ended)]) : ended);
      return [TaskState.COMPLETE, 'finished'];
    } catch (error) {
      if (signal.aborted) return [TaskState.SHUTDOWN, 'shutdown'];
      const { state, message } = this.#status;
      return [state < TaskState.STARTING ? TaskState.REJECTED : TaskState.FAILED, message, messageOf(error)];
    }
  }

  /** Goes on from the stored status, so a restart of swarmd neither takes a task out nor lets one in. */
  async #watchReadiness(check: ReadyCheck): Promise<void> {
    const { controller } = this;
    const { signal } = this.#running;
    const { clock, log } = this.options.runtime;
    const ready = this.#status.state === TaskState.RUNNING ? this.#status.err === '' : undefined;
    if (ready === undefined) this.#set(TaskState.STARTING, AWAITING_PROBE);
    else controller.setReady?.(ready);
    const report = (failure: string | undefined): void => {
      const { state } = this.#status;
      const fields = { task: this.#task.id, service: this.#task.serviceAnnotations?.name };
      if (state === TaskState.RUNNING)
        log.info(fields, failure ? `task is not ready: ${failure}` : 'task is ready again');
      if (!failure || state === TaskState.RUNNING) controller.setReady?.(!failure);
      if (!failure) this.#set(TaskState.RUNNING, 'started');
      else this.#set(state, state === TaskState.RUNNING ? 'out of rotation' : AWAITING_PROBE, `not ready: ${failure}`);
    };
    await watchReadiness({ clock, check, ready, probe: async () => controller.probe?.(check, signal), report }, signal);
  }

  /**
   * The leader does not wait for a task of a removed service, or on a node that it could not reach. So a slot's old
   * and new task can meet here, and must not write one volume at once.
   */
  async #awaitForerunners(): Promise<void> {
    const { slot, serviceAnnotations } = this.#task;
    for (const { name } of localMountsOf(this.#task).filter(({ readonly }) => !readonly)) {
      for (const other of [...this.options.drivers()]) {
        const { task } = other;
        if (other === this || other.#stopped || !other.#running.signal.aborted) continue;
        if (task.slot !== slot || task.serviceAnnotations?.name !== serviceAnnotations?.name) continue;
        if (!localMountsOf(task).some((mount) => mount.name === name && !mount.readonly)) continue;
        this.#set(TaskState.READY, `waiting for the task before it to let go of volume ${name}`);
        await unlessAborted(other.#hasStopped.promise, this.#running.signal);
      }
    }
  }

  /** The leader has taken the task out of the rotation and the task list. A proxy that polls has yet to see that. */
  async #linger(): Promise<void> {
    const { stopDelay } = policyOf(this.#task.serviceAnnotations);
    if (!stopDelay) return;
    this.#set(TaskState.RUNNING, 'waiting for the stop delay');
    await sleep(this.options.runtime.clock, stopDelay, this.options.signal);
  }

  async #allowed(state: TaskState): Promise<void> {
    const { signal } = this.#running;
    while (!signal.aborted && !(this.#confirmed && this.#task.desiredState >= state)) await this.#wakeup.wait(signal);
    signal.throwIfAborted();
  }

  async #insist(step: 'stop' | 'remove'): Promise<void> {
    const { runtime, signal } = this.options;
    const backoff = new Backoff(runtime.random, 200, 30_000);
    while (!signal.aborted) {
      try {
        return await this.controller[step](signal);
      } catch (error) {
        if (signal.aborted) return;
        const reason = `cannot ${step} the task, and will try again: ${messageOf(error)}`;
        runtime.log.warn({ task: this.#task.id }, reason);
        this.#set(this.#status.state, this.#status.message, reason);
        await sleep(runtime.clock, backoff.next(), signal);
      }
    }
  }

  #set(state: TaskState, message: string, error = ''): void {
    const before = this.#status;
    if (before.state > TaskState.RUNNING || this.options.signal.aborted) return;
    const { container = before.container, portStatus = before.portStatus } = this.controller.observed();
    const status = { ...before, state, message, err: error.slice(0, MAX_ERROR_LENGTH), container, portStatus };
    if (equal(status, before)) return;
    const { clock, log } = this.options.runtime;
    this.#status = { ...status, timestamp: toTimestamp(clock.now()), appliedBy: '', appliedAt: undefined };
    const fields = { task: this.#task.id, service: this.#task.serviceAnnotations?.name };
    if (state >= TaskState.FAILED) log.info(fields, `task ${TaskState[state]?.toLowerCase()}: ${status.err}`);
    else log.debug(fields, `task is ${TaskState[state]}: ${message}`);
    this.options.onStatus(this);
    this.changed.emit();
  }
}
