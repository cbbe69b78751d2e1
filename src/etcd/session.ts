import type { Clock, Timer } from '../runtime/clock.js';
import { sleep } from '../runtime/waiting.js';
import { type EtcdClient, isPresent } from './client.js';
import { ALIVE, type Keyspace, MEMBERS, type MemberRecord } from './keyspace.js';

const RENEWALS_PER_LEASE = 5;
const RETRY_MS = 500;

export interface SessionParts {
  readonly clock: Clock;
  readonly client: EtcdClient;
  readonly keyspace: Keyspace;
  readonly nodeId: string;
  readonly seconds: number;
  readonly signal: AbortSignal;
  /** What the list of managers should say of this one, or undefined if it is not in it. */
  record(): MemberRecord | undefined;
  changed(): void;
  failed(error: unknown): void;
}

/** This manager's lease, which shows that it is running and carries the leader key while it leads. */
export class Session {
  #lease: string | undefined;
  #fresh = false;
  #closed = false;
  #expiry: Timer | undefined;

  constructor(private readonly parts: SessionParts) {}

  /** Undefined unless etcd has renewed it within its time to live. */
  get lease(): string | undefined {
    return this.#fresh && !this.#closed ? this.#lease : undefined;
  }

  async run(): Promise<void> {
    const { clock, client, seconds, signal } = this.parts;
    const periodMs = (seconds * 1000) / RENEWALS_PER_LEASE;
    while (!signal.aborted && !this.#closed) {
      try {
        if (this.#lease === undefined) await this.#open();
        else if (!(await client.renewLease(this.#lease, Math.max(periodMs, 1000)))) this.#lease = undefined;
        this.#setFresh(this.#lease !== undefined);
        await sleep(clock, this.#fresh ? periodMs : RETRY_MS, signal);
      } catch (error) {
        this.parts.failed(error);
        await sleep(clock, RETRY_MS, signal);
      }
    }
    this.#expiry?.cancel();
  }

  /** Lets the others see at once that this manager has gone. */
  async close(): Promise<void> {
    const { lease } = this;
    this.#closed = true;
    if (lease !== undefined) await this.parts.client.revokeLease(lease);
  }

  async #open(): Promise<void> {
    const { client, keyspace, nodeId, seconds } = this.parts;
    const record = this.parts.record();
    if (!record) return;
    // The lease of an earlier run may hold the leader key, and nobody need wait for it to run out.
    const earlier = await client.get(keyspace.key(ALIVE + nodeId));
    if (earlier) await client.revokeLease(earlier.lease);
    const { id } = await client.grantLease(seconds);
    const operations = [keyspace.putJson(MEMBERS + nodeId, record), keyspace.putJson(ALIVE + nodeId, {}, id)];
    if (await client.commit([isPresent(keyspace.key(MEMBERS + nodeId))], operations)) this.#lease = id;
  }

  #setFresh(fresh: boolean): void {
    const { clock, seconds, changed } = this.parts;
    this.#fresh = fresh;
    this.#expiry?.cancel();
    if (fresh) this.#expiry = clock.after(seconds * 1000, () => this.#setFresh(false));
    changed();
  }
}
