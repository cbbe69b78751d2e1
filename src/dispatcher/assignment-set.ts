import { equal } from '../api/equal.js';
import {
  type Assignment,
  type AssignmentChange,
  AssignmentChange_AssignmentAction,
  Config,
  ResourceType,
  Secret,
  Task,
  type TaskSpec,
  TaskState,
} from '../api/swarmkit.js';
import { withoutMarks } from '../controlapi/revisions/marks.js';
import type { View } from '../store/view.js';

const { UPDATE, REMOVE } = AssignmentChange_AssignmentAction;

interface FileId {
  readonly kind: 'secret' | 'config';
  readonly id: string;
}

interface Held {
  task: Task;
  /** The secrets and configs that the node has for this task's sake. */
  files: readonly FileId[];
}

const NO_FILES: readonly FileId[] = [];
/** The orchestrator keeps notes of its own in a task's annotations. */
const NOT_FOR_AGENTS: ReadonlySet<keyof Task> = new Set(['status', 'meta', 'annotations']);
const BLANK_TASK = Task.fromPartial({});

/** What one node has been told, and so what it must be told next. It holds only that node's tasks and their files. */
export class AssignmentSet {
  readonly #tasks = new Map<string, Held>();
  /** How many tasks need each file that the node has, by ID. */
  readonly #users = new Map<string, number>();

  constructor(
    private readonly view: View,
    private readonly nodeId: string,
  ) {}

  /** The changes that bring the node up to date on these tasks. A file comes before its task and leaves after it. */
  update(taskIds: Iterable<string>): AssignmentChange[] {
    const added: AssignmentChange[] = [];
    const tasks: AssignmentChange[] = [];
    const released: FileId[] = [];
    for (const id of taskIds) {
      const held = this.#tasks.get(id);
      const task = this.view.get('task', id);
      if (!task || !isAssignedTo(task, this.nodeId)) {
        if (!held) continue;
        this.#tasks.delete(id);
        released.push(...held.files);
        tasks.push({ action: REMOVE, assignment: { task: { ...BLANK_TASK, id } } });
        continue;
      }
      if (!held || isNews(held.task, task)) tasks.push({ action: UPDATE, assignment: { task } });
      const hasEnded = (task.status?.state ?? 0) > TaskState.RUNNING;
      if (held && hasEnded) released.push(...held.files);
      const files = hasEnded ? NO_FILES : (held?.files ?? this.#acquire(task, added));
      this.#tasks.set(id, { task, files });
    }
    return added.concat(tasks, this.#release(released));
  }

  #acquire(task: Task, changes: AssignmentChange[]): readonly FileId[] {
    const files = filesOf(task.spec).filter(({ kind, id }) => {
      const users = this.#users.get(id) ?? 0;
      if (users === 0) {
        const file = this.view.get(kind, id);
        if (!file) return false;
        changes.push({ action: UPDATE, assignment: { [kind]: withoutMarks(file) } });
      }
      this.#users.set(id, users + 1);
      return true;
    });
    return files.length > 0 ? files : NO_FILES;
  }

  #release(files: readonly FileId[]): AssignmentChange[] {
    return files.flatMap(({ kind, id }) => {
      const users = (this.#users.get(id) ?? 0) - 1;
      if (users > 0) {
        this.#users.set(id, users);
        return [];
      }
      this.#users.delete(id);
      const assignment: Assignment =
        kind === 'secret' ? { secret: Secret.fromPartial({ id }) } : { config: Config.fromPartial({ id }) };
      return { action: REMOVE, assignment };
    });
  }
}

export function isAssignedTo(task: Task, nodeId: string): boolean {
  return task.nodeId === nodeId && (task.status?.state ?? 0) >= TaskState.ASSIGNED;
}

/** A node need not hear its own reports back. Being orphaned is the one status that the leader gives it later. */
function isNews(sent: Task, task: Task): boolean {
  if (task.status?.state === TaskState.ORPHANED && sent.status?.state !== TaskState.ORPHANED) return true;
  for (const key in task) {
    const field = key as keyof Task;
    if (!NOT_FOR_AGENTS.has(field) && !equal(sent[field], task[field])) return true;
  }
  return false;
}

function filesOf(spec: TaskSpec | undefined): FileId[] {
  const files: FileId[] = [];
  for (const { secretId } of spec?.container?.secrets ?? []) files.push({ kind: 'secret', id: secretId });
  for (const { configId } of spec?.container?.configs ?? []) files.push({ kind: 'config', id: configId });
  for (const { resourceType, resourceId: id } of spec?.resourceReferences ?? []) {
    if (resourceType === ResourceType.SECRET) files.push({ kind: 'secret', id });
    if (resourceType === ResourceType.CONFIG) files.push({ kind: 'config', id });
  }
  return files;
}
