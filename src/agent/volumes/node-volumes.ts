// Mounts the cluster volumes that the managers assign to this node, and unmounts those that they take back.
// It keeps nothing on disk: each session names every volume again, and every CSI call is safe to repeat.

import { messageOf } from '../../api/errors.js';
import {
  AssignmentChange_AssignmentAction as Action,
  type AssignmentsMessage,
  AssignmentsMessage_Type,
  DispatcherDefinition,
  type NodeCSIInfo,
  type Secret,
  type VolumeAssignment,
} from '../../api/swarmkit.js';
import { CsiDriver, secretsFor } from '../../plugins/csi/driver.js';
import { Refusals } from '../../plugins/csi/refusals.js';
import type { Runtime } from '../../runtime/runtime.js';
import { childController, Listeners, unlessAborted } from '../../runtime/signals.js';
import { exitOnFailure, supervise } from '../../runtime/supervise.js';
import { Backoff, deferred, sleep, Wakeup, within } from '../../runtime/waiting.js';
import type { Session } from '../session/session.js';
import type { NodePlugins } from './node-plugins.js';

const FIRST_RETRY_MS = 100;
const LAST_RETRY_MS = 30_000;
const DESCRIBE_TIMEOUT_MS = 2000;
const REPORT_TIMEOUT_MS = 5000;

export interface NodeVolumesOptions {
  readonly runtime: Runtime;
  readonly plugins: NodePlugins;
  readonly signal: AbortSignal;
  secret(id: string): Secret | undefined;
  /** Whether a task here may have the volume mounted. */
  inUse(volumeId: string): boolean;
  /** A plugin that did not answer `describe` now does. */
  onPluginReady(): void;
}

interface Entry {
  assignment: VolumeAssignment;
  wanted: boolean;
  readonly refusals: Refusals;
  /** Set while it is mounted. */
  hostPath?: string | undefined;
  problem?: string | undefined;
  /** Set while it is being worked on. Aborting it ends the wait for the next attempt. */
  pause?: AbortController | undefined;
}

export class NodeVolumes {
  readonly #entries = new Map<string, Entry>();
  readonly #changed = new Listeners();
  /** Unmounted, and the managers have yet to hear of it. */
  readonly #released = new Set<string>();
  readonly #described = new Map<string, NodeCSIInfo>();
  readonly #awaited = new Set<string>();
  readonly #refusals = new Refusals();

  constructor(private readonly options: NodeVolumesOptions) {}

  /** Call it after the message's secrets and tasks have been taken in. */
  apply({ type, changes }: AssignmentsMessage): void {
    const missing = new Map(type === AssignmentsMessage_Type.COMPLETE ? this.#entries : []);
    for (const { action, assignment: { volume } = {} } of changes) {
      if (!volume) continue;
      missing.delete(volume.id);
      this.#set(volume, action !== Action.REMOVE);
    }
    for (const { assignment } of missing.values()) this.#set(assignment, false);
  }

  /** For a node that leaves, once its tasks are gone. */
  async releaseAll(signal: AbortSignal): Promise<void> {
    for (const { assignment } of this.#entries.values()) this.#set(assignment, false);
    while (this.#entries.size > 0) await this.#nextChange(signal);
  }

  /** Waits until the volume is mounted, and says meanwhile what it is waiting for. */
  async pathOf(id: string, progress: (message: string) => void, signal: AbortSignal): Promise<string> {
    for (;;) {
      const entry = this.#entries.get(id);
      if (entry?.wanted && entry.hostPath) return entry.hostPath;
      progress(`waiting for a cluster volume${entry?.problem ? `: ${entry.problem}` : ''}`);
      await this.#nextChange(signal);
    }
  }

  /** A plugin that does not answer is described as it last was, or not at all, and holds nothing up for long. */
  async describe(signal: AbortSignal): Promise<NodeCSIInfo[]> {
    const { runtime, plugins } = this.options;
    const names = await plugins.names(signal).catch(() => [...this.#described.keys()]);
    const asked = names.map((name) =>
      within(runtime.clock, DESCRIBE_TIMEOUT_MS, this.#ask(name), () => new Error('it does not answer')).catch(
        (error) => {
          if (!this.#described.has(name))
            exitOnFailure(this.options.runtime, 'volume plugin wait', this.#await(name, error));
        },
      ),
    );
    await Promise.all(asked);
    return names.flatMap((name) => this.#described.get(name) ?? []);
  }

  /** Runs for the life of a session. */
  async report({ id: sessionId, channel, signal }: Session): Promise<void> {
    const dispatcher = channel.client(DispatcherDefinition);
    const life = childController(signal);
    const wakeup = new Wakeup();
    this.#changed.add(() => wakeup.wake(), life.signal);
    try {
      while (!signal.aborted) {
        const updates = [...this.#released].map((id) => ({ id, unpublished: true }));

        this.#released.clear();
        if (updates.length === 0) await wakeup.wait(signal);
        else {
          await dispatcher
            .updateVolumeStatus({ sessionId, updates }, { signal, timeoutMs: REPORT_TIMEOUT_MS })
            .catch((error) => {
              for (const { id } of updates) if (!this.#entries.has(id)) this.#released.add(id);
              throw error;
            });
        }
      }
    } finally {
      life.abort();
    }
  }

  #set(assignment: VolumeAssignment, wanted: boolean): void {
    const entry = this.#entries.get(assignment.id) ?? { assignment, wanted, refusals: new Refusals() };
    Object.assign(entry, { assignment, wanted });
    this.#entries.set(assignment.id, entry);
    this.#released.delete(assignment.id);
    if (entry.pause) entry.pause.abort();
    else void supervise(this.options.runtime, 'node volume', this.options.signal, () => this.#work(entry));
  }

  async #work(entry: Entry): Promise<void> {
    const { runtime, signal, inUse } = this.options;
    const { id } = entry.assignment;
    const backoff = new Backoff(runtime.random, FIRST_RETRY_MS, LAST_RETRY_MS);
    while (!signal.aborted && this.#entries.has(id) && !(entry.wanted && entry.hostPath)) {
      const pause = childController(signal);
      entry.pause = pause;
      try {
        if (!entry.wanted && inUse(id)) await sleep(runtime.clock, backoff.next(), pause.signal);
        else await this.#attempt(entry);
      } catch (error) {
        entry.problem = messageOf(error);
        if (!signal.aborted) runtime.log.warn({ volume: id }, `a volume's driver failed: ${entry.problem}`);
        this.#changed.emit();
        await sleep(runtime.clock, backoff.next(), pause.signal);
      }
      pause.abort();
    }
    entry.pause = undefined;
    this.#changed.emit();
  }

  async #attempt(entry: Entry): Promise<void> {
    const { plugins, signal, secret } = this.options;
    const { assignment, wanted } = entry;
    const name = assignment.driver?.name ?? '';
    const driver = new CsiDriver(plugins.dial, name, signal, entry.refusals);
    entry.hostPath = undefined;
    const point = await plugins.mountPoint(name, assignment.id, signal);
    if (wanted) {
      await driver.mount(
        assignment,
        point.paths,
        secretsFor(assignment.secrets, (id) => secret(id)?.spec?.data),
      );
      Object.assign(entry, { hostPath: point.hostPath, problem: undefined });
      return;
    }
    await driver.unmount(assignment, point.paths);
    await point.clear();
    if (entry.wanted) return;
    this.#entries.delete(assignment.id);
    this.#released.add(assignment.id);
  }

  async #nextChange(signal: AbortSignal): Promise<void> {
    const life = childController(signal);
    const changed = deferred();
    this.#changed.add(changed.resolve, life.signal);
    await unlessAborted(changed.promise, signal).finally(() => life.abort());
  }

  async #ask(name: string): Promise<void> {
    const { plugins, signal } = this.options;
    this.#described.set(name, await new CsiDriver(plugins.dial, name, signal, this.#refusals).describeNode());
  }

  /** A plugin may start after swarmd. */
  async #await(name: string, cause: unknown): Promise<void> {
    const { runtime, plugins, signal, onPluginReady } = this.options;
    if (this.#awaited.has(name) || signal.aborted) return;
    runtime.log.warn({ plugin: name }, `no cluster volumes can be used with this plugin for now: ${messageOf(cause)}`);
    this.#awaited.add(name);
    const backoff = new Backoff(runtime.random, FIRST_RETRY_MS, LAST_RETRY_MS);
    while (!this.#described.has(name) && (await plugins.names(signal).catch(() => [name])).includes(name)) {
      await sleep(runtime.clock, backoff.next(), signal);
      if (signal.aborted) return;
      await this.#ask(name).catch(() => {});
    }
    this.#awaited.delete(name);
    onPluginReady();
  }
}
