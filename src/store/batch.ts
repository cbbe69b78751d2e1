import type { Kind, StoredObject } from '../api/objects.js';
import type { Meta } from '../api/swarmkit.js';
import { toTimestamp } from '../api/time.js';
import type { BinaryWriter } from '../api/wire.js';
import { deferred } from '../runtime/waiting.js';
import { type Action, CREATE, entryHeading, REMOVE, setVerb, UPDATE } from './actions.js';

/** A batch past this size takes no further transaction. With the limit below, an entry stays under Swarm's 1.5 MB. */
export const FULL_BATCH_BYTES = 256 * 1024;
export const MAX_TRANSACTION_BYTES = 1200 * 1024;

/** A draft also holds the writes that later ones have replaced. */
const FULL_DRAFT_BYTES = 4 * FULL_BATCH_BYTES;

/** With the place of its bytes in the draft. */
export interface Write extends Action {
  readonly start: number;
  readonly end: number;
}

/** The writes that go into one log entry. */
export class Batch {
  /** Shared by every object that this entry creates. */
  readonly meta: Meta;
  readonly committed = deferred();
  readonly writes: Write[] = [];
  bytes = 0;
  /** The part of `bytes` that the leader's own stages added. */
  stageBytes = 0;
  #lastMeta: Meta;
  /** Where each object was last written. */
  readonly #positions: Partial<Record<Kind, Map<string, number>>> = {};

  /** The `draft` is its own until `encode`. One serves batch after batch, so that a write leaves no buffer behind. */
  constructor(
    readonly index: number,
    readonly now: number,
    readonly draft: BinaryWriter,
  ) {
    draft.truncate(0);
    const time = toTimestamp(now);
    this.meta = { version: { index }, createdAt: time, updatedAt: time };
    this.#lastMeta = this.meta;
  }

  get isFull(): boolean {
    return this.bytes >= FULL_BATCH_BYTES || this.draft.length >= FULL_DRAFT_BYTES;
  }

  /** For an object that had this `meta`. Those that were created together go on sharing one. */
  metaAfter(before: Meta | undefined): Meta {
    const createdAt = before?.createdAt;
    if (createdAt === this.meta.createdAt) return this.meta;
    if (createdAt !== this.#lastMeta.createdAt) {
      this.#lastMeta = { version: this.meta.version, createdAt, updatedAt: this.meta.updatedAt };
    }
    return this.#lastMeta;
  }

  /** Several changes to one task or node become one action. No name or reference depends on their order. */
  add(write: Write): void {
    const { kind, object, start, end } = write;
    this.#positions[kind] ??= new Map();
    const positions = this.#positions[kind];
    const position = positions.get(object.id) ?? -1;
    const earlier = position < 0 ? undefined : this.writes[position];
    if (earlier && write.verb === UPDATE && (kind === 'task' || kind === 'node')) {
      this.bytes -= earlier.end - earlier.start;
      this.writes[position] = earlier.verb === CREATE ? { verb: CREATE, kind, object, start, end } : write;
    } else positions.set(object.id, this.writes.push(write) - 1);
    this.bytes += end - start;
  }

  /** The object as this entry leaves it, if the entry stores it. */
  latest(kind: Kind, id: string): StoredObject | undefined {
    const write = this.writes[this.#positions[kind]?.get(id) ?? -1];
    return write?.verb === REMOVE ? undefined : write?.object;
  }

  encode(): Buffer {
    const [heading, draft] = [entryHeading(this.index), this.draft.finish()];
    const entry = Buffer.allocUnsafe(heading.length + this.bytes);
    let filled = heading.copy(entry);
    for (const { verb, start, end } of this.writes) {
      setVerb(draft, start, verb);
      filled += draft.copy(entry, filled, start, end);
    }
    return entry;
  }
}
