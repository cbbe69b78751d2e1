// What the agent remembers of its tasks across a restart. The executor is the truth about what runs, and the
// managers about what should, so a lost write costs nothing: no step waits for one.
import { messageOf } from '../../api/errors.js';
import type { Task } from '../../api/swarmkit.js';
import type { Runtime } from '../../runtime/runtime.js';
import { nextTurn } from '../../runtime/waiting.js';

export interface TaskStorage {
  load(): Promise<Task[]>;
  /** By task ID, all or nothing. Undefined forgets a task. */
  write(changes: ReadonlyMap<string, Task | undefined>): Promise<void>;
  close(): Promise<void>;
}

/** Keeps its tasks when closed, so that a simulation can restart an agent on it. */
export function memoryStorage(tasks = new Map<string, Task>()): TaskStorage {
  return {
    load: async () => [...tasks.values()],
    async write(changes) {
      for (const [id, task] of changes) {
        if (task) tasks.set(id, task);
        else tasks.delete(id);
      }
    },
    close: async () => {},
  };
}

function withoutCredential(task: Task): Task {
  const { spec } = task;
  if (!spec?.container?.pullOptions) return task;
  return { ...task, spec: { ...spec, container: { ...spec.container, pullOptions: undefined } } };
}

/** Writes in batches, one at a time. */
export class TaskRecorder {
  #pending = new Map<string, Task | undefined>();
  #writing: Promise<void> | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly storage: TaskStorage,
  ) {}

  record(id: string, task: Task | undefined): void {
    this.#pending.set(id, task && withoutCredential(task));
    this.#writing ??= this.#write();
  }

  async close(): Promise<void> {
    await this.#writing;
    await this.storage.close();
  }

  async #write(): Promise<void> {
    while (this.#pending.size > 0) {
      await nextTurn(this.runtime.clock);
      const changes = this.#pending;
      this.#pending = new Map();
      try {
        await this.storage.write(changes);
      } catch (error) {
        this.runtime.log.warn(`cannot save the state of this node's tasks, which keep running: ${messageOf(error)}`);
        // They are tried again with the next change.
        this.#pending = new Map([...changes, ...this.#pending]);
        break;
      }
    }
    this.#writing = undefined;
  }
}
