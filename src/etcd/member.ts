// A running manager: it follows the log in etcd, keeps its lease, and leads while the leader key is on that lease.

import { Code, failedPrecondition, hasCode, messageOf, unavailable } from '../api/errors.js';
import type { Member } from '../api/replication.js';
import { isWildcard, joinHostPort, splitHostPort } from '../model/address.js';
import type { Ending, RaftOptions } from '../raft/types.js';
import { Listeners } from '../runtime/signals.js';
import { supervise } from '../runtime/supervise.js';
import { concatSliced, deferred, sleep } from '../runtime/waiting.js';
import { Unreadable } from './cipher.js';
import { type EtcdClient, isPresent, unchangedSince } from './client.js';
import { ALIVE, type Keyspace, LEADER, MEMBERS, type MemberRecord } from './keyspace.js';
import { EtcdLeadership } from './leadership.js';
import { type LeaderRecord, Mirror } from './mirror.js';
import { Session } from './session.js';
import { stageSnapshot } from './snapshots.js';

const LEASE_SECONDS = 5;
const RETRY_MS = 500;
const RETRY_SNAPSHOT_MS = 5000;
const LEAST_LOG_BYTES = 16 * 1024 * 1024;

export interface MemberParts {
  readonly options: RaftOptions;
  readonly client: EtcdClient;
  readonly keyspace: Keyspace;
  readonly signal: AbortSignal;
  end(ending: Ending): void;
}

export class EtcdMember {
  /** Called when anything here may have changed. */
  readonly changes = new Listeners();
  readonly session: Session;
  /** The last thing that went wrong with etcd, until something has gone right. */
  problem: string | undefined;
  /** The latest, which may have ended. */
  #leadership: EtcdLeadership | undefined;
  readonly #mirror: Mirror;
  readonly #tried = deferred();
  #following = false;
  #leasing = false;
  #campaigning = false;
  #handingOver = false;
  #snapshotting = false;

  constructor(private readonly parts: MemberParts) {
    const { options, client, keyspace, signal } = parts;
    const { clock } = options.runtime;
    this.#mirror = new Mirror(clock, client, keyspace, options.machine, {
      leaderIs: (leader) => this.#endUnless(leader),
      changed: () => this.#review(),
    });
    this.session = new Session({
      clock,
      client,
      keyspace,
      signal,
      nodeId: options.nodeId,
      seconds: options.electionTick ?? LEASE_SECONDS,
      record: () => this.#record(),
      changed: () => this.#review(),
      failed: (error) => this.#note(error),
    });
    signal.addEventListener('abort', () => this.#leadership?.end());
    void supervise(options.runtime, 'etcd log', signal, () => this.#follow());
  }

  /** Resolves after the first attempt to read etcd, however that went. */
  get tried(): Promise<void> {
    return this.#tried.promise;
  }

  get leadership(): EtcdLeadership | undefined {
    return this.#leadership?.signal.aborted ? undefined : this.#leadership;
  }

  members(): Member[] {
    const { members, alive, leader } = this.#mirror.state;
    const current = this.session.lease !== undefined;
    const { nodeId: self } = this.parts.options;
    return [...members]
      .sort(([a], [b]) => (a < b ? -1 : 1))
      .map(([nodeId, { raftId, address }]) => ({
        raftId,
        nodeId,
        address,
        leader: current && leader?.nodeId === nodeId && (nodeId !== self || this.leadership !== undefined),
        reachable: current && alive.has(nodeId),
        implementation: 'starling',
      }));
  }

  async remove(nodeId: string): Promise<void> {
    const { keyspace } = this.parts;
    await this.#leading().commit([keyspace.delete(MEMBERS + nodeId), keyspace.delete(ALIVE + nodeId)]);
  }

  /** Moves the leader key to another manager's lease. */
  async handOver(): Promise<void> {
    const { options, client, keyspace } = this.parts;
    const leadership = this.#leading();
    const successor = [...this.#mirror.state.alive].find(([nodeId]) => nodeId !== options.nodeId);
    if (!successor) throw failedPrecondition('no other manager is reachable to take over as the leader');
    const [nodeId, lease] = successor;
    this.#handingOver = true;
    try {
      await options.machine.drain();
      leadership.end();
      await client.commit(
        [unchangedSince(keyspace.key(LEADER), leadership.revision)],
        [keyspace.putJson(LEADER, { nodeId }, lease)],
      );
    } finally {
      this.#handingOver = false;
      this.#review();
    }
  }

  #leading(): EtcdLeadership {
    if (!this.leadership) throw unavailable('this manager is not the leader');
    return this.leadership;
  }

  async #follow(): Promise<void> {
    const { options, keyspace, signal, end } = this.parts;
    while (!signal.aborted) {
      try {
        await this.#mirror.catchUp();
        this.#following = true;
        if (!this.#leasing) void supervise(options.runtime, 'etcd lease', signal, () => this.session.run());
        this.#leasing = true;
        this.#review();
        this.#tried.resolve();
        await this.#mirror.follow();
      } catch (error) {
        this.#following = false;
        if (error instanceof Unreadable) {
          end({ reason: 'failed', message: `cannot use ${keyspace.prefix} in etcd: ${error.message}` });
        } else if (!hasCode(error, Code.Canceled)) {
          this.#note(error);
        }
        this.#tried.resolve();
        await sleep(options.runtime.clock, RETRY_MS / 5, signal);
      }
    }
  }

  #record(): MemberRecord | undefined {
    const { nodeId, address } = this.parts.options;
    const listed = this.#mirror.state.members.get(nodeId);
    if (!listed) return undefined;
    const { host, port } = splitHostPort(address);
    return { ...listed, address: isWildcard(host) ? joinHostPort(splitHostPort(listed.address).host, port) : address };
  }

  #endUnless(leader: LeaderRecord | undefined): void {
    if (leader?.revision !== this.#leadership?.revision || leader?.lease !== this.session.lease)
      this.#leadership?.end();
  }

  #review(): void {
    const { options, signal, end } = this.parts;
    const { leader, members, founded } = this.#mirror.state;
    const { lease } = this.session;
    if (signal.aborted) return;
    this.#endUnless(leader);
    if (this.#following && founded && !members.has(options.nodeId)) {
      end({ reason: 'removed', message: 'this manager was removed from the cluster' });
      return;
    }
    if (this.#following && lease !== undefined && !this.leadership && !this.#handingOver) {
      if (leader?.lease === lease && leader.revision !== this.#leadership?.revision) this.#lead(leader.revision);
      // Writing our own key again fences off whatever an ended term still has in flight.
      else if (!leader || leader.lease === lease) void this.#campaign(lease, leader?.revision ?? 0);
      else this.problem = undefined;
    }
    this.changes.emit();
  }

  async #campaign(lease: string, revision: number): Promise<void> {
    if (this.#campaigning) return;
    const { options, client, keyspace, signal } = this.parts;
    const { nodeId } = options;
    this.#campaigning = true;
    try {
      const conditions = [unchangedSince(keyspace.key(LEADER), revision), isPresent(keyspace.key(MEMBERS + nodeId))];
      await client.commit(conditions, [keyspace.putJson(LEADER, { nodeId }, lease)]);
    } catch (error) {
      this.#note(error);
    }
    await sleep(options.runtime.clock, RETRY_MS, signal);
    this.#campaigning = false;
    this.#review();
  }

  #lead(revision: number): void {
    const { options, client, keyspace } = this.parts;
    const leadership = new EtcdLeadership(revision, {
      client,
      keyspace,
      mirror: this.#mirror,
      committed: () => void this.#snapshotIfDue(leadership),
      failed: (error) => this.#note(error),
    });
    this.#leadership = leadership;
    this.problem = undefined;
    leadership.signal.addEventListener('abort', () => queueMicrotask(() => this.#review()));
    options.runtime.log.info({ revision }, 'this manager is the leader');
    options.machine.lead(leadership);
  }

  async #snapshotIfDue(leadership: EtcdLeadership): Promise<void> {
    const { options, keyspace } = this.parts;
    const { applied: index, bytesSinceSnapshot, state } = this.#mirror;
    const interval = options.settings()?.snapshotInterval || Number.POSITIVE_INFINITY;
    const long = index - (state.snapshot?.index ?? 0) >= interval;
    if (this.#snapshotting || !(long || bytesSinceSnapshot > Math.max(LEAST_LOG_BYTES, state.snapshot?.bytes ?? 0)))
      return;
    this.#snapshotting = true;
    try {
      const image = { index, snapshot: await concatSliced(options.runtime.clock, await options.machine.snapshot()) };
      await leadership.commit(await stageSnapshot(keyspace, image, (operations) => leadership.commit(operations)));
      // The watch must show the new snapshot before the next is weighed against it.
      await sleep(options.runtime.clock, RETRY_MS, leadership.signal);
    } catch (error) {
      this.#note(error);
      await sleep(options.runtime.clock, RETRY_SNAPSHOT_MS, leadership.signal);
    }
    this.#snapshotting = false;
  }

  #note(error: unknown): void {
    const cause = messageOf(error);
    if (this.parts.signal.aborted || cause === this.problem) return;
    this.problem = cause;
    this.parts.options.runtime.log.warn({ cause }, 'a call to etcd failed');
  }
}
