import {
  type AssignmentChange,
  AssignmentChange_AssignmentAction,
  Config,
  ResourceType,
  Secret,
  type TaskSpec,
} from '../api/swarmkit.js';
import { withoutMarks } from '../model/rotation-marks.js';
import type { View } from '../model/view.js';

const { UPDATE, REMOVE } = AssignmentChange_AssignmentAction;

export interface FileId {
  readonly kind: 'secret' | 'config';
  readonly id: string;
}

export const NO_FILES: readonly FileId[] = [];

export function filesOf(spec: TaskSpec | undefined): FileId[] {
  const files: FileId[] = [];
  for (const { secretId } of spec?.container?.secrets ?? []) files.push({ kind: 'secret', id: secretId });
  for (const { configId } of spec?.container?.configs ?? []) files.push({ kind: 'config', id: configId });
  for (const { resourceType, resourceId: id } of spec?.resourceReferences ?? []) {
    if (resourceType === ResourceType.SECRET) files.push({ kind: 'secret', id });
    if (resourceType === ResourceType.CONFIG) files.push({ kind: 'config', id });
  }
  return files;
}

/** The secrets and configs that one node has, each for as long as a task or a volume there needs it. */
export class NodeFiles {
  readonly #users = new Map<string, number>();
  #arrivals: AssignmentChange[] = [];
  #released: FileId[] = [];

  constructor(private readonly view: View) {}

  /** Returns those that it could provide, for `release`. */
  acquire(wanted: readonly FileId[]): readonly FileId[] {
    const files = wanted.filter(({ kind, id }) => {
      const file = this.view.get(kind, id);
      if (file && 'internal' in file && file.spec?.driver) return false;
      if (!this.#users.has(id)) {
        if (!file) return false;
        this.#arrivals.push({ action: UPDATE, assignment: { [kind]: withoutMarks(file) } });
      }
      this.#count(id, 1);
      return true;
    });
    return files.length > 0 ? files : NO_FILES;
  }

  /** A driver's value is sent even if the node has that secret, since it may have changed. */
  acquireFetched(secret: Secret): FileId {
    this.#arrivals.push({ action: UPDATE, assignment: { secret } });
    this.#count(secret.id, 1);
    return { kind: 'secret', id: secret.id };
  }

  release(files: readonly FileId[]): void {
    this.#released.push(...files);
  }

  /** A file comes before what needs it, and leaves after. */
  around(changes: readonly AssignmentChange[]): AssignmentChange[] {
    const all = this.#arrivals.concat(changes);
    for (const { kind, id } of this.#released) {
      if (this.#count(id, -1) > 0) continue;
      all.push({
        action: REMOVE,
        assignment: kind === 'secret' ? { secret: Secret.create({ id }) } : { config: Config.create({ id }) },
      });
    }
    this.#arrivals = [];
    this.#released = [];
    return all;
  }

  #count(id: string, change: number): number {
    const users = (this.#users.get(id) ?? 0) + change;
    if (users > 0) this.#users.set(id, users);
    else this.#users.delete(id);
    return users;
  }
}
