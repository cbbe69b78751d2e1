import { messageOf, unavailable } from '../api/errors.js';
import type { Leadership } from '../api/replication.js';
import { Mutex } from '../runtime/mutex.js';
import { childController, unlessAborted } from '../runtime/signals.js';
import { type EtcdClient, unchangedSince } from './client.js';
import {
  type Keyspace,
  LEADER,
  LOG,
  numbered,
  PARTS,
  piecesOf,
  TXN_BYTES,
  TXN_OPERATIONS,
  VALUE_BYTES,
} from './keyspace.js';
import type { Mirror } from './mirror.js';
import type { RequestOp } from './protocol.js';

export interface LeadershipParts {
  readonly client: EtcdClient;
  readonly keyspace: Keyspace;
  readonly mirror: Mirror;
  /** Entries of this term have been applied. */
  committed(): void;
  /** etcd refused a write or a read, or could not be reached. */
  failed(error: unknown): void;
}

interface Proposal {
  readonly index: number;
  readonly data: Buffer;
}

/** Lasts while the leader key stays as it was at `revision`. etcd checks that with every write, so none can be late. */
export class EtcdLeadership implements Leadership {
  readonly #controller = childController();
  readonly signal: AbortSignal = this.#controller.signal;
  #lastIndex: number;
  readonly #waiting: Proposal[] = [];
  #writing = false;
  readonly #reads = new Mutex();
  #nextRead: Promise<void> | undefined;

  constructor(
    readonly revision: number,
    private readonly parts: LeadershipParts,
  ) {
    this.#lastIndex = parts.mirror.applied;
  }

  nextIndex(): number {
    return this.#lastIndex + 1;
  }

  propose(data: Buffer): void {
    this.#waiting.push({ index: ++this.#lastIndex, data });
    if (this.#writing) return;
    this.#writing = true;
    queueMicrotask(() => void this.#write().catch((error) => this.#fail(error)));
  }

  /** Callers that arrive while a read is in flight share the next. */
  barrier(): Promise<void> {
    this.#nextRead ??= unlessAborted(
      this.#reads.run(() => {
        this.#nextRead = undefined;
        return this.#confirm();
      }),
      this.signal,
    );
    return this.#nextRead;
  }

  /** Rejects, with nothing done, unless this term still lasts. */
  async commit(operations: RequestOp[]): Promise<void> {
    const { client, keyspace } = this.parts;
    this.signal.throwIfAborted();
    if (!(await client.commit([unchangedSince(keyspace.key(LEADER), this.revision)], operations))) this.end();
    this.signal.throwIfAborted();
  }

  /** The member then writes the leader key anew, which starts a new term. */
  resign(): void {
    this.end();
  }

  end(): void {
    this.#controller.abort(unavailable('this manager is no longer the leader'));
  }

  /** An entry that etcd has and we have not applied yet is unacknowledged, and so a read need not see it. */
  async #confirm(): Promise<void> {
    const { client, keyspace } = this.parts;
    const leader = await client.get(keyspace.key(LEADER)).catch((error) => this.#fail(error));
    if (leader?.modRevision !== this.revision) this.end();
    this.signal.throwIfAborted();
  }

  /** One transaction at a time, which keeps the log in order and makes each safe to repeat. */
  async #write(): Promise<void> {
    const { keyspace, mirror } = this.parts;
    while (this.#waiting.length > 0) {
      const batch = this.#takeBatch();
      const operations: RequestOp[] = [];
      for (const { index, data } of batch) {
        const earlier = piecesOf(data);
        const last = earlier.pop() as Buffer;
        for (const [i, piece] of earlier.entries()) {
          await this.commit([keyspace.put(numbered(`${numbered(PARTS, index)}/`, i), piece)]);
        }
        operations.push(keyspace.put(numbered(LOG, index), Buffer.concat([Buffer.of(earlier.length), last])));
      }
      await this.commit(operations);
      for (const { index, data } of batch) mirror.apply(index, data);
      this.parts.committed();
    }
    this.#writing = false;
  }

  #takeBatch(): Proposal[] {
    let bytes = 0;
    const over = this.#waiting.findIndex(({ data }, i) => {
      bytes += Math.min(data.length, VALUE_BYTES);
      return bytes > TXN_BYTES || i === TXN_OPERATIONS;
    });
    return this.#waiting.splice(0, over < 0 ? this.#waiting.length : over);
  }

  #fail(error: unknown): undefined {
    if (this.signal.aborted) return;
    this.parts.failed(error);
    this.#controller.abort(unavailable(`this manager is no longer the leader: ${messageOf(error)}`));
  }
}
