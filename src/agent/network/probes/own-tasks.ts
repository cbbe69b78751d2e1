// What this host knows of its own tasks before any leader does.
import { stat } from 'node:fs/promises';
import type { Clock } from '../../../runtime/clock.js';
import { Listeners } from '../../../runtime/signals.js';
import type { Directory } from '../directory.js';
import { namespaceIdentity } from '../kernel/devices.js';
import type { LocalEndpoints } from '../plugin/local-endpoints.js';
import { type HostStatus, MAX_LISTED } from './datagrams.js';

/** A peer that has lost its leader still lists a task that ours has dropped, so the last few are told of for a while. */
const ENDED_TOLD_MS = 60_000;
const MAX_UNLISTED = 16;

export class OwnTasks {
  readonly changed = new Listeners();
  readonly pids = new Map<string, number>();
  readonly #endedAt = new Map<string, number>();
  readonly #reasons = new Map<string, Set<string>>();
  #dead: readonly string[] = [];
  #leaving = false;

  constructor(
    private readonly clock: Clock,
    private readonly nodeId: string,
    private readonly directory: Directory,
    private readonly endpoints: Pick<LocalEndpoints, 'all'>,
  ) {}

  /** A process is watched only if it is in the task's namespace: the Engine may count PIDs in another way than we do. */
  async watch(taskId: string, pid: number): Promise<void> {
    const sandbox = this.endpoints.all().find((endpoint) => endpoint.taskId === taskId)?.sandbox;
    if (!sandbox) return;
    const found = await stat(`/proc/${pid}/ns/net`).catch(() => undefined);
    if (String(found?.ino) !== (await namespaceIdentity(sandbox)) || this.#endedAt.has(taskId)) return;
    this.pids.set(taskId, pid);
    this.changed.emit();
  }

  end(taskId: string): void {
    if (this.#endedAt.has(taskId)) return;
    this.#endedAt.set(taskId, this.clock.monotonic());
    this.#reasons.delete(taskId);
    this.pids.delete(taskId);
    this.changed.emit();
  }

  setOut(taskId: string, reason: string, out: boolean): void {
    const reasons = this.#reasons.get(taskId) ?? new Set();
    if (reasons.has(reason) === out || this.#endedAt.has(taskId)) return;
    if (out) this.#reasons.set(taskId, reasons.add(reason));
    else if (reasons.delete(reason) && reasons.size === 0) this.#reasons.delete(taskId);
    this.changed.emit();
  }

  reasons(): [taskId: string, reason: string][] {
    return [...this.#reasons].flatMap(([id, reasons]) => [...reasons].map((reason): [string, string] => [id, reason]));
  }

  /** The watched tasks whose process has ended. */
  setDead(taskIds: readonly string[]): void {
    if (taskIds.join() === this.#dead.join()) return;
    this.#dead = taskIds;
    this.changed.emit();
  }

  setLeaving(leaving: boolean): void {
    if (leaving === this.#leaving) return;
    this.#leaving = leaving;
    this.changed.emit();
  }

  /** In full. `abridge` makes it fit a datagram. */
  hostStatus(): HostStatus {
    const tasks = [...this.directory.overlays.values()].flatMap((view) => view.tasksOf(this.nodeId));
    const serving = new Set(tasks.flatMap(({ id, serving, serviceId }) => (serving && serviceId ? id : [])));
    const unlisted = [...this.#endedAt].filter(([id]) => !serving.has(id)).reverse();
    for (const [i, [id, at]] of unlisted.entries()) {
      if (i >= MAX_UNLISTED || this.clock.monotonic() - at > ENDED_TOLD_MS) this.#endedAt.delete(id);
    }
    const joined = new Set(this.endpoints.all().flatMap(({ taskId, sandbox }) => (sandbox ? taskId : [])));
    return {
      ended: [...this.#endedAt.keys()],
      out: [...this.#reasons.keys()],
      gone: [...serving].filter((id) => !this.#endedAt.has(id) && (!joined.has(id) || this.#dead.includes(id))),
      leaving: this.#leaving,
    };
  }
}

export function abridge(hostStatus: HostStatus): HostStatus {
  return Object.fromEntries(
    Object.entries(hostStatus).flatMap(([name, value]) => {
      if (!Array.isArray(value)) return value ? [[name, value]] : [];
      return value.length > 0 ? [[name, value.slice(-MAX_LISTED)]] : [];
    }),
  );
}
