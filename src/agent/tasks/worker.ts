// All that is assigned to this node: a driver for each task, and its secrets and configs, in memory only.

import { messageOf } from '../../api/errors.js';
import {
  AssignmentChange_AssignmentAction as Action,
  type AssignmentsMessage,
  AssignmentsMessage_Type,
  type Config,
  type NodeDescription,
  type Secret,
  type Task,
  TaskState,
} from '../../api/swarmkit.js';
import type { Runtime } from '../../runtime/runtime.js';
import { Listeners } from '../../runtime/signals.js';
import { exitOnFailure, supervise } from '../../runtime/supervise.js';
import { Backoff, sleep } from '../../runtime/waiting.js';
import type { Executor } from '../executor.js';
import type { NodeVolumes } from '../volumes/node-volumes.js';
import { type DriverOptions, TaskDriver } from './driver.js';
import type { TaskRecorder } from './storage.js';

export interface WorkerOptions {
  readonly runtime: Runtime;
  readonly executor: Executor;
  readonly recorder: TaskRecorder;
  readonly volumes?: NodeVolumes | undefined;
  readonly signal: AbortSignal;
  node(): NodeDescription | undefined;
}

export class Worker {
  readonly drivers = new Map<string, TaskDriver>();
  readonly added = new Listeners<[TaskDriver]>();
  readonly statusChanged = new Listeners<[TaskDriver]>();
  readonly #secrets = new Map<string, Secret>();
  readonly #configs = new Map<string, Config>();
  /** Tasks that were assigned again while they were being removed. */
  readonly #returning = new Map<string, Task>();
  readonly #driverOptions: DriverOptions;
  #swept = false;

  constructor(private readonly options: WorkerOptions) {
    this.#driverOptions = {
      ...options,
      context: {
        node: options.node,
        secret: (id) => this.#secrets.get(id),
        config: (id) => this.#configs.get(id),
        volumePath: options.volumes?.pathOf.bind(options.volumes),
      },
      drivers: () => this.drivers.values(),
      onStatus: (driver) => {
        this.#record(driver);
        this.statusChanged.emit(driver);
      },
    };
  }

  /** Takes up the tasks of an earlier run. Those that run are watched, and the rest wait for a manager's word. */
  restore(tasks: readonly Task[]): void {
    for (const task of tasks) this.#add(task, false);
  }

  apply({ type, changes }: AssignmentsMessage): void {
    const complete = type === AssignmentsMessage_Type.COMPLETE;
    const missing = new Set(complete ? this.drivers.keys() : []);
    if (complete) for (const map of [this.#secrets, this.#configs]) map.clear();
    // Drivers go on in a later microtask, so they find a secret that follows its task in this message.
    for (const { action, assignment: { task, secret, config } = {} } of changes) {
      const removed = action === Action.REMOVE;
      if (secret) change(this.#secrets, secret, removed);
      if (config) change(this.#configs, config, removed);
      if (!task) continue;
      missing.delete(task.id);
      if (removed) this.#unassign(task.id);
      else this.#assign(task);
    }
    for (const id of missing) this.#unassign(id);
    if (complete && !this.#swept)
      void supervise(this.options.runtime, 'leftover tasks', this.options.signal, () => this.#sweepUntilDone());
  }

  /** Stops and removes every task. Rejects if the executor cannot say what there is. */
  async removeAll(signal: AbortSignal): Promise<void> {
    for (const id of this.drivers.keys()) this.#unassign(id);
    await this.#sweep(signal);
    await this.settled();
  }

  secret(id: string): Secret | undefined {
    return this.#secrets.get(id);
  }

  /** Whether a container here may have the cluster volume mounted. */
  hasMounted(volumeId: string): boolean {
    return [...this.drivers.values()].some(
      ({ task, status, stopped }) =>
        status.state >= TaskState.READY && !stopped && task.volumes.some(({ id }) => id === volumeId),
    );
  }

  async settled(): Promise<void> {
    await Promise.all([...this.drivers.values()].map(({ done }) => done));
  }

  #assign(task: Task): void {
    const driver = this.drivers.get(task.id);
    if (driver?.unwanted) this.#returning.set(task.id, task);
    else {
      driver?.update(task);
      this.#record(driver ?? this.#add(task, true));
    }
  }

  #unassign(id: string): void {
    this.#returning.delete(id);
    this.drivers.get(id)?.remove();
  }

  #add(task: Task, confirmed: boolean, status = task.status): TaskDriver {
    const driver = new TaskDriver(this.#driverOptions, task, confirmed, status);
    this.drivers.set(task.id, driver);
    // A driver that started over could run its task twice.
    exitOnFailure(
      this.options.runtime,
      'task driver',
      driver.done.then(() => this.#forget(driver)),
    );
    this.added.emit(driver);
    return driver;
  }

  #forget(driver: TaskDriver): void {
    if (this.options.signal.aborted) return;
    const { id } = driver.task;
    this.drivers.delete(id);
    this.options.recorder.record(id, undefined);
    const returning = this.#returning.get(id);
    if (!returning) return;
    this.#returning.delete(id);
    // It has ended, and a task never runs twice.
    this.statusChanged.emit(this.#add(returning, true, driver.status));
  }

  #record({ task, status }: TaskDriver): void {
    this.options.recorder.record(task.id, { ...task, status });
  }

  /** Removes what an earlier run left and did not record. */
  async #sweep(signal: AbortSignal): Promise<void> {
    for (const task of await this.options.executor.leftovers(signal)) {
      if (!this.drivers.has(task.id)) this.#add(task, false).remove();
    }
  }

  async #sweepUntilDone(): Promise<void> {
    const { runtime, signal } = this.options;
    const backoff = new Backoff(runtime.random, 1000, 60_000);
    this.#swept = true;
    while (!signal.aborted) {
      try {
        return await this.#sweep(signal);
      } catch (error) {
        if (!signal.aborted) runtime.log.warn(`cannot look for leftover tasks: ${messageOf(error)}`);
        await sleep(runtime.clock, backoff.next(), signal);
      }
    }
  }
}

function change<T extends { readonly id: string }>(map: Map<string, T>, object: T, removed: boolean): void {
  if (removed) map.delete(object.id);
  else map.set(object.id, object);
}
