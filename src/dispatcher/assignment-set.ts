import { equal } from '../api/equal.js';
import {
  type AssignmentChange,
  AssignmentChange_AssignmentAction,
  type Secret,
  Task,
  TaskState,
  type Volume,
  type VolumeAssignment,
  VolumePublishStatus_State,
} from '../api/swarmkit.js';
import { hasEnded, isWanted, stateOf } from '../model/tasks.js';
import type { View } from '../model/view.js';
import { CSI_NODE_ID, publicationOn } from '../model/volumes.js';
import type { Fetches } from './driver-secrets.js';
import { type FileId, filesOf, NO_FILES, NodeFiles } from './node-files.js';

const { UPDATE, REMOVE } = AssignmentChange_AssignmentAction;
const { PUBLISHED, PENDING_NODE_UNPUBLISH } = VolumePublishStatus_State;

/** The orchestrator keeps notes of its own in a task's annotations. */
const NOT_FOR_AGENTS: ReadonlySet<keyof Task> = new Set(['status', 'meta', 'annotations']);
const BLANK_TASK = Task.create();

interface HeldTask {
  readonly task: Task;
  /** The secrets and configs that the node has for this task's sake. */
  readonly files: readonly FileId[];
  /** A driver has yet to answer. */
  readonly incomplete: boolean;
}

interface HeldVolume {
  readonly volume: VolumeAssignment;
  readonly leaving: boolean;
  readonly files: readonly FileId[];
}

/** What one node has been told, and so what it must be told next. It holds only that node's tasks and their needs. */
export class AssignmentSet {
  readonly #tasks = new Map<string, HeldTask>();
  readonly #volumes = new Map<string, HeldVolume>();
  readonly #waitingForVolumes = new Set<string>();
  readonly #files: NodeFiles;

  constructor(
    private readonly view: View,
    private readonly nodeId: string,
    private readonly fetches: Fetches,
  ) {
    this.#files = new NodeFiles(view);
  }

  /** The changes that bring the node up to date on the tasks and volumes with these IDs. */
  update(ids: Iterable<string>): AssignmentChange[] {
    const changes: AssignmentChange[] = [];
    const taskIds: string[] = [];
    for (const id of ids) {
      if (this.#volumes.has(id) || this.view.get('volume', id)) this.#updateVolume(id, changes);
      else taskIds.push(id);
    }
    const freed = changes.length > 0 ? [...this.#waitingForVolumes] : [];
    for (const id of taskIds.concat(freed)) this.#updateTask(id, changes);
    return this.#files.around(changes);
  }

  #updateTask(id: string, changes: AssignmentChange[]): void {
    const held = this.#tasks.get(id);
    const task = this.view.get('task', id);
    this.#waitingForVolumes.delete(id);
    if (!task || !isAssignedTo(task, this.nodeId)) {
      this.fetches.forget(id);
      if (!held) return;
      this.#tasks.delete(id);
      this.#files.release(held.files);
      changes.push({ action: REMOVE, assignment: { task: { ...BLANK_TASK, id } } });
      return;
    }
    // Only a task that the node has not taken up can be kept back: to leave out any other would remove it.
    const mayWait = !held && stateOf(task) === TaskState.ASSIGNED && isWanted(task);
    if (mayWait && task.volumes.some((volume) => this.#volumes.get(volume.id)?.leaving !== false)) {
      this.#waitingForVolumes.add(id);
      return;
    }
    const fetched = !held || held.incomplete ? this.#fetched(task) : [];
    if (!fetched && mayWait) return;

    if (!held || isNews(held.task, task)) changes.push({ action: UPDATE, assignment: { task } });
    if (held && hasEnded(task)) this.#files.release(held.files);
    let files = hasEnded(task) ? NO_FILES : (held?.files ?? this.#files.acquire(filesOf(task.spec)));
    if (fetched?.length) files = files.concat(fetched.map((secret) => this.#files.acquireFetched(secret)));
    this.#tasks.set(id, { task, files, incomplete: !fetched });
  }

  /** The values of the task's secrets that have a driver, or undefined while they are on their way. */
  #fetched(task: Task): readonly Secret[] | undefined {
    const mayStart = stateOf(task) < TaskState.RUNNING && isWanted(task);
    const secrets = (mayStart ? filesOf(task.spec) : [])
      .flatMap(({ kind, id }) => (kind === 'secret' && this.view.get(kind, id)) || [])
      .filter(({ spec }) => spec?.driver);
    if (secrets.length > 0) return this.fetches.take(task, [...new Set(secrets)]);
    this.fetches.forget(task.id);
    return secrets;
  }

  /** A node is told to let go even of a volume that it never got on this stream: it may have had it before. */
  #updateVolume(id: string, changes: AssignmentChange[]): void {
    const held = this.#volumes.get(id);
    const stored = this.view.get('volume', id);
    const { state, publishContext = {} } = publicationOn(stored, this.nodeId) ?? {};
    if (!stored || (state !== PUBLISHED && state !== PENDING_NODE_UNPUBLISH)) {
      if (!held) return;
      this.#volumes.delete(id);
      this.#files.release(held.files);
      if (!held.leaving) changes.push({ action: REMOVE, assignment: { volume: held.volume } });
      return;
    }
    const leaving = state === PENDING_NODE_UNPUBLISH;
    const volume = assignmentOf(stored, publishContext);
    if (held?.leaving === leaving && equal(held.volume, volume)) return;
    this.#files.release(held?.files ?? NO_FILES);
    const files = this.#files.acquire(volume.secrets.map(({ secret }) => ({ kind: 'secret', id: secret })));
    this.#volumes.set(id, { volume, leaving, files });
    changes.push({ action: leaving ? REMOVE : UPDATE, assignment: { volume } });
  }
}

export function isAssignedTo(task: Task, nodeId: string): boolean {
  return task.nodeId === nodeId && stateOf(task) >= TaskState.ASSIGNED;
}

/** A node need not hear its own reports back. Being orphaned is the one status that the leader gives it later. */
function isNews(sent: Task, task: Task): boolean {
  if (stateOf(task) === TaskState.ORPHANED && stateOf(sent) !== TaskState.ORPHANED) return true;
  for (const key in task) {
    const field = key as keyof Task;
    if (!NOT_FOR_AGENTS.has(field) && !equal(sent[field], task[field])) return true;
  }
  return false;
}

function assignmentOf({ id, spec, volumeInfo }: Volume, context: Record<string, string>): VolumeAssignment {
  const { [CSI_NODE_ID]: _, ...publishContext } = context;
  return {
    id,
    volumeId: volumeInfo?.volumeId ?? '',
    volumeContext: volumeInfo?.volumeContext ?? {},
    publishContext,
    driver: spec?.driver,
    accessMode: spec?.accessMode,
    secrets: spec?.secrets ?? [],
  };
}
