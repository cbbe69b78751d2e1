// An index of one service's tasks by slot, and of its slots by tag. All of it is derived from the store.
import type { Task } from '../../api/swarmkit.js';
import { oldestFirst } from '../../model/task-record.js';
import type { Slot, SlotKey } from './plan.js';
import type { Tag } from './slot-tags.js';

/** What the reconcilers of a whole service see. */
export interface Slots {
  count(tag: Tag): number;
  /** The first of the slots with any of these tags, in the order of the tags. */
  tagged(tags: readonly Tag[], limit?: number): Slot[];
  /** The lowest numbers that are not filled, from `first` on. */
  vacant(first: number, count: number): Slot[];
}

interface Entry {
  tasks: readonly Task[];
  tags: readonly Tag[];
}

export class SlotIndex implements Slots {
  /** Slots whose tags may be out of date. */
  readonly dirty = new Set<SlotKey>();
  readonly #entries = new Map<SlotKey, Entry>();
  readonly #byTag = new Map<Tag, Set<SlotKey>>();
  /** No number below this is vacant. */
  #lowestVacant = 0;

  constructor(readonly byNode: boolean) {}

  keyOf(task: Task): SlotKey {
    return this.byNode ? task.nodeId : task.slot;
  }

  slot(key: SlotKey): Slot {
    return { key, tasks: oldestFirst(this.#entries.get(key)?.tasks ?? []) };
  }

  put(task: Task, removed = false): void {
    const key = this.keyOf(task);
    const entry = this.#entries.get(key);
    const known = entry?.tasks ?? [];
    const at = known.findIndex(({ id }) => id === task.id);
    // Unlike `filter` and `push`, this leaves no spare room in each of many small lists.
    const tasks = known.toSpliced(Math.max(at, 0), Number(at >= 0), ...(removed ? [] : [task]));
    if (entry) entry.tasks = tasks;
    else this.#entries.set(key, { tasks, tags: [] });
    this.dirty.add(key);
  }

  markAllDirty(): void {
    for (const key of this.#entries.keys()) this.dirty.add(key);
  }

  setTags(key: SlotKey, tags: readonly Tag[]): void {
    const entry = this.#entries.get(key);
    if (!entry) return;
    for (const tag of entry.tags) if (!tags.includes(tag)) this.#keys(tag).delete(key);
    for (const tag of tags) if (!entry.tags.includes(tag)) this.#keys(tag).add(key);
    entry.tags = tags;
    if (typeof key === 'number' && !tags.includes('filled')) this.#lowestVacant = Math.min(this.#lowestVacant, key);
    if (entry.tasks.length === 0) this.#entries.delete(key);
  }

  count(tag: Tag): number {
    return this.#byTag.get(tag)?.size ?? 0;
  }

  tagged(tags: readonly Tag[], limit = Infinity): Slot[] {
    const slots: Slot[] = [];
    for (const tag of tags) {
      for (const key of this.#keys(tag)) {
        if (slots.length >= limit) return slots;
        slots.push(this.slot(key));
      }
    }
    return slots;
  }

  vacant(first: number, count: number): Slot[] {
    const filled = this.#keys('filled');
    const slots: Slot[] = [];
    for (let key = Math.max(first, this.#lowestVacant); slots.length < count; key++) {
      if (filled.has(key)) continue;
      if (slots.length === 0) this.#lowestVacant = key;
      slots.push(this.slot(key));
    }
    return slots;
  }

  #keys(tag: Tag): Set<SlotKey> {
    if (!this.#byTag.has(tag)) this.#byTag.set(tag, new Set());
    return this.#byTag.get(tag) as Set<SlotKey>;
  }
}
