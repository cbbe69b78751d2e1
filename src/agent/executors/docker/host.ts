// What the tasks of one docker executor share: the Engine, its events, and the wait for it while it is away.

import { type Engine, EngineUnreachable } from '../../../engine/client.js';
import type { EngineEvents } from '../../../engine/events.js';
import type { Runtime } from '../../../runtime/runtime.js';
import { onAbort } from '../../../runtime/signals.js';
import { Backoff, sleep, Wakeup } from '../../../runtime/waiting.js';

export const TASK_ID_LABEL = 'com.docker.swarm.task.id';
export const TASK_NAME_LABEL = 'com.docker.swarm.task.name';
export const NODE_ID_LABEL = 'com.docker.swarm.node.id';

/** For a call that only reads. One that takes longer is made again. */
export const READ_TIMEOUT_MS = 60_000;

/** In place of a task's ID, to watch the Engine's plugins. */
export const ANY_PLUGIN = 'any plugin';

const STATE_EVENT = /^(start|die|destroy|health_status)/;

interface Watcher {
  readonly wakeup: Wakeup;
  /** Whether the container's start is news to it. */
  readonly starts: boolean;
}

export class EngineHost {
  readonly #watchers = new Map<string, Set<Watcher>>();

  constructor(
    readonly runtime: Runtime,
    readonly engine: Engine,
    readonly events: EngineEvents,
    /** Aborts when the executor closes. */
    readonly signal: AbortSignal,
  ) {
    events.events.add(({ Type, Action, Actor }) => {
      if (Type === 'plugin') this.#wake(ANY_PLUGIN);
      if (Type === 'container' && STATE_EVENT.test(`${Action}`))
        this.#wake(Actor?.Attributes?.[TASK_ID_LABEL] ?? '', Action === 'start');
    }, signal);
    events.connected.add(() => {
      for (const taskId of this.#watchers.keys()) this.#wake(taskId);
    }, signal);
  }

  /** Runs `step` again for as long as the Engine cannot be reached, so it must be safe to repeat. */
  async patiently<T>(signal: AbortSignal, step: () => Promise<T>, onAway?: () => void): Promise<T> {
    const backoff = new Backoff(this.runtime.random, 50, 5000);
    for (;;) {
      try {
        signal.throwIfAborted();
        return await step();
      } catch (error) {
        if (!(error instanceof EngineUnreachable)) throw error;
        onAway?.();
        await sleep(this.runtime.clock, backoff.next(), signal);
        await this.events.whenUp(signal);
      }
    }
  }

  /** Calls `look` now and whenever the task's container may have changed, until it returns something. */
  async until<T>(taskId: string, signal: AbortSignal, look: () => Promise<T | undefined>): Promise<T> {
    const watcher = { wakeup: new Wakeup(), starts: true };
    const unwatch = this.#watch(taskId, watcher);
    return this.lookUntil(watcher.wakeup, signal, look).finally(unwatch);
  }

  /** Is woken when a container that has started may have changed, until the signal aborts. */
  changesAfterStart(taskId: string, signal: AbortSignal): Wakeup {
    const watcher = { wakeup: new Wakeup(), starts: false };
    onAbort(signal, this.#watch(taskId, watcher));
    return watcher.wakeup;
  }

  async lookUntil<T>(wakeup: Wakeup, signal: AbortSignal, look: () => Promise<T | undefined>): Promise<T> {
    for (;;) {
      const result = await this.patiently(signal, look);
      if (result !== undefined) return result;
      await wakeup.wait(signal);
    }
  }

  #watch(taskId: string, watcher: Watcher): () => void {
    const watchers = this.#watchers.get(taskId) ?? new Set();
    this.#watchers.set(taskId, watchers.add(watcher));
    return () => {
      watchers.delete(watcher);
      if (watchers.size === 0) this.#watchers.delete(taskId);
    };
  }

  #wake(taskId: string, started = false): void {
    for (const { wakeup, starts } of this.#watchers.get(taskId) ?? []) if (starts || !started) wakeup.wake();
  }
}
