import { invalidArgument, notFound, outOfSequence, resourceExhausted } from '../api/errors.js';
import { type Kind, nameOf, type Objects, type StoredObject, versionOf } from '../api/objects.js';
import { type Meta, reshapeTask, reshapeTaskStatus, type Task } from '../api/swarmkit.js';
import type { IndexName } from '../model/indexes.js';
import { type Action, CREATE, REMOVE, UPDATE, writeAction } from './actions.js';
import { type Batch, MAX_TRANSACTION_BYTES, type Write } from './batch.js';
import type { Overlay, Written } from './overlay.js';
import { checkAction } from './rules.js';
import type { Change, Transaction } from './view.js';

function stamped<K extends Kind>(kind: K, object: Objects[K], meta: Meta): Objects[K] {
  if (kind !== 'task') return { ...object, meta };
  const task = reshapeTask(object as Task);
  task.meta = meta;
  task.status &&= reshapeTaskStatus(task.status);
  return task as Objects[K];
}

/** Writes straight into the head, and can take all of it back. */
export class OpenTransaction implements Transaction {
  readonly writes: Write[] = [];
  readonly changes: Change[] = [];
  /** For each write, the one in the head that it replaced. */
  readonly #replaced: (Written | undefined)[] = [];
  readonly #start: number;

  constructor(
    private readonly head: Overlay,
    private readonly batch: Batch,
    private readonly committedIndex: number,
  ) {
    this.#start = batch.draft.length;
  }

  get index(): number {
    return this.batch.index;
  }

  get now(): number {
    return this.batch.now;
  }

  get<K extends Kind>(kind: K, id: string): Objects[K] | undefined {
    return this.head.get(kind, id);
  }

  byName<K extends Kind>(kind: K, name: string): Objects[K] | undefined {
    return this.head.byName(kind, name);
  }

  all<K extends Kind>(kind: K): Objects[K][] {
    return this.head.all(kind);
  }

  find<K extends Kind>(kind: K, index: IndexName<K>, key: string): Objects[K][] {
    return this.head.find(kind, index, key);
  }

  count(kind: Kind): number {
    return this.head.count(kind);
  }

  create<K extends Kind>(kind: K, object: Objects[K]): Objects[K] {
    if (object.id === '') throw invalidArgument(`a ${kind} needs an ID`);
    const created = stamped(kind, object, this.batch.meta);
    this.#write({ verb: CREATE, kind, object: created });
    return created;
  }

  update<K extends Kind>(kind: K, object: Objects[K]): Objects[K] {
    const { meta } = this.#existing(kind, object.id);
    const updated = stamped(kind, object, this.batch.metaAfter(meta));
    this.#write({ verb: UPDATE, kind, object: updated });
    return updated;
  }

  remove(kind: Kind, id: string): void {
    this.#write({ verb: REMOVE, kind, object: this.#existing(kind, id) });
  }

  checkVersion(kind: Kind, id: string, version: number): void {
    const object = this.#existing(kind, id);
    if (version === versionOf(object) && version <= this.committedIndex) return;
    throw outOfSequence(
      `${kind} ${nameOf(object) || id} has changed since version ${version}; read it again and retry`,
    );
  }

  rollBack(): void {
    for (const { kind, id } of this.changes.toReversed()) this.head.put(kind, id, this.#replaced.pop());
    this.batch.draft.truncate(this.#start);
  }

  #existing(kind: Kind, id: string): StoredObject {
    const object = this.head.get(kind, id);
    if (!object) throw notFound(`${kind} ${id} not found`);
    return object;
  }

  #write(action: Action): void {
    const before = checkAction(this.head, action);
    const { verb, kind, object } = action;
    const { draft } = this.batch;
    const start = draft.length;
    writeAction(draft, action);
    if (draft.length - this.#start > MAX_TRANSACTION_BYTES) {
      throw resourceExhausted(`the change is too large to store: the limit is ${MAX_TRANSACTION_BYTES} bytes`);
    }
    const after = verb === REMOVE ? undefined : object;
    this.changes.push({ kind, id: object.id, before, after } as Change);
    this.writes.push({ verb, kind, object, start, end: draft.length });
    this.#replaced.push(this.head.put(kind, object.id, { index: this.index, object: after }));
  }
}
