import type { Channel, Dialer } from '../api/calls.js';
import { Code, hasCode, messageOf, unavailable } from '../api/errors.js';
import type { Clock } from '../runtime/clock.js';
import { childController } from '../runtime/signals.js';
import { sleep } from '../runtime/waiting.js';
import {
  type Compare,
  Compare_Result,
  Compare_Target,
  Event_Type,
  type KeyValue,
  KVDefinition,
  LeaseDefinition,
  RangeRequest,
  type RangeResponse,
  type RequestOp,
  WatchDefinition,
  type WatchRequest,
} from './protocol.js';

const CALL_TIMEOUT_MS = 5000;
const RETRY_MS = 100;
/** Values are at most half a MiB, so this bounds a reply. */
const PAGE_KEYS = 64;

export interface KeyRange {
  readonly key: string;
  /** Not included. */
  readonly rangeEnd: string;
}

export interface KeyChange extends KeyValue {
  readonly deleted: boolean;
}

export const unchangedSince = (key: string, modRevision: number): Compare => ({
  result: Compare_Result.EQUAL,
  target: Compare_Target.MOD,
  key,
  modRevision,
});
export const isAbsent = (key: string): Compare => unchangedSince(key, 0);
export const isPresent = (key: string): Compare => ({ ...isAbsent(key), result: Compare_Result.GREATER });

/** Whether another member of etcd, or the same one later, may give another answer. */
function isTransient(error: unknown): boolean {
  const busy = hasCode(error, Code.ResourceExhausted) && error.message.includes('too many requests');
  const timedOut = hasCode(error, Code.Unknown) && error.message.includes('deadline exceeded');
  return busy || timedOut || hasCode(error, Code.Unavailable, Code.DeadlineExceeded, Code.Canceled, Code.Internal);
}

/** Talks to one member of etcd at a time, and moves on when it fails. Every call must be safe to repeat. */
export class EtcdClient {
  #position = 0;
  #channel: Channel | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly endpoints: readonly string[],
    private readonly dial: Dialer,
    private readonly signal: AbortSignal,
  ) {}

  /** Reads are linearizable. */
  range(request: Partial<RangeRequest>): Promise<RangeResponse> {
    return this.#call((channel) => channel.client(KVDefinition).range(RangeRequest.create(request), TIMEOUT));
  }

  async get(key: string): Promise<KeyValue | undefined> {
    return (await this.range({ key })).kvs[0];
  }

  async *scan({ key, rangeEnd }: KeyRange, revision: number): AsyncGenerator<KeyValue> {
    for (let from: string | undefined = key; from !== undefined; ) {
      const { kvs, more }: RangeResponse = await this.range({ key: from, rangeEnd, revision, limit: PAGE_KEYS });
      yield* kvs;
      from = more ? `${kvs.at(-1)?.key}\0` : undefined;
    }
  }

  /** Does all of `success` if all of `compare` holds, and says whether it did. */
  async commit(compare: Compare[], success: RequestOp[]): Promise<boolean> {
    return (await this.#call((channel) => channel.client(KVDefinition).txn({ compare, success }, TIMEOUT))).succeeded;
  }

  grantLease(seconds: number): Promise<{ id: string; ttl: number }> {
    return this.#call((channel) => channel.client(LeaseDefinition).leaseGrant({ ttl: seconds }, TIMEOUT));
  }

  async revokeLease(id: string): Promise<void> {
    await this.#call((channel) => channel.client(LeaseDefinition).leaseRevoke({ id }, TIMEOUT)).catch((error) => {
      if (!hasCode(error, Code.NotFound)) throw error;
    });
  }

  /** Whether the lease was still there. A member that is silent for `timeoutMs` is left, and so is a watch on it. */
  renewLease(id: string, timeoutMs: number): Promise<boolean> {
    return this.#call(async (channel) => {
      const replies = channel.client(LeaseDefinition).leaseKeepAlive(held({ id }), { timeoutMs });
      for await (const { ttl } of replies) return ttl > 0;
      throw unavailable('the stream ended');
    });
  }

  /** The changes after `revision`, in order. It ends only by throwing. */
  async *watch(range: KeyRange, revision: number): AsyncGenerator<KeyChange> {
    const watching = childController(this.signal);
    const request: WatchRequest = { create: { ...range, startRevision: revision + 1 } };
    const client = this.#connected().client(WatchDefinition);
    try {
      for await (const reply of client.watch(held(request), { signal: watching.signal })) {
        if (reply.compactRevision > 0) throw unavailable('etcd has compacted revisions that the watch had not seen');
        if (reply.canceled) throw unavailable(`etcd ended the watch: ${reply.cancelReason}`);
        for (const { type, kv } of reply.events) if (kv) yield { ...kv, deleted: type === Event_Type.DELETE };
      }
    } finally {
      watching.abort();
    }
    throw unavailable('etcd ended the watch');
  }

  close(): void {
    this.#channel?.close();
    this.#channel = undefined;
  }

  #connected(): Channel {
    this.signal.throwIfAborted();
    this.#channel ??= this.dial(this.endpoints[this.#position] as string);
    return this.#channel;
  }

  /** Tries each endpoint, and the first again. */
  async #call<T>(attempt: (channel: Channel) => Promise<T>): Promise<T> {
    for (let tries = 0; ; tries++) {
      const channel = this.#connected();
      try {
        return await attempt(channel);
      } catch (error) {
        if (!isTransient(error)) throw error;
        if (channel === this.#channel) {
          this.close();
          this.#position = (this.#position + 1) % this.endpoints.length;
        }
        if (tries === this.endpoints.length) {
          throw unavailable(`cannot use etcd at ${this.endpoints.join(', ')}: ${messageOf(error)}`);
        }
        await sleep(this.clock, RETRY_MS, this.signal);
      }
    }
  }
}

const TIMEOUT = { timeoutMs: CALL_TIMEOUT_MS };

/** A request stream of one message that stays open until its call ends. */
async function* held<T>(request: T): AsyncGenerator<T> {
  yield request;
  await new Promise(() => {});
}
