import type { StateMachine } from '../api/replication.js';
import type { Clock } from '../runtime/clock.js';
import { nextTurn, SLICE_MS } from '../runtime/waiting.js';
import { Unreadable } from './cipher.js';
import type { EtcdClient, KeyChange } from './client.js';
import {
  ALIVE,
  CLUSTER,
  type Keyspace,
  LEADER,
  LIVE,
  LOG,
  MEMBERS,
  type MemberRecord,
  numbered,
  PARTS,
  SNAPSHOT,
  SNAPSHOTS,
  type SnapshotRecord,
  STATE,
} from './keyspace.js';
import type { KeyValue } from './protocol.js';

export interface LeaderRecord {
  readonly nodeId: string;
  readonly lease: string;
  /** When the key was last written. Every write of the leader is conditional on it. */
  readonly revision: number;
}

/** What `live/state/` holds. */
export class ClusterState {
  founded = false;
  leader: LeaderRecord | undefined;
  snapshot: SnapshotRecord | undefined;
  readonly members = new Map<string, MemberRecord>();
  /** The lease of each manager that is running. */
  readonly alive = new Map<string, string>();

  take(keyspace: Keyspace, change: KeyChange): void {
    const name = keyspace.nameOf(change);
    const read = <T>(): T | undefined => (change.deleted ? undefined : keyspace.readJson<T>(change));
    if (name === CLUSTER) this.founded = read() !== undefined;
    if (name === SNAPSHOT) this.snapshot = read();
    if (name === LEADER) {
      const record = read<{ nodeId: string }>();
      this.leader = record && { ...record, lease: change.lease, revision: change.modRevision };
    }
    if (name.startsWith(MEMBERS)) assign(this.members, name.slice(MEMBERS.length), read());
    if (name.startsWith(ALIVE)) assign(this.alive, name.slice(ALIVE.length), read() ? change.lease : undefined);
  }
}

function assign<T>(map: Map<string, T>, key: string, value: T | undefined): void {
  if (value === undefined) map.delete(key);
  else map.set(key, value);
}

export interface MirrorEvents {
  /** `state` says that another term has begun, and entries of that term are about to be applied. */
  leaderIs(leader: LeaderRecord | undefined): void;
  /** `state` has changed, and every entry from before that change is applied. */
  changed(): void;
}

/** Follows the cluster's keys: the log into the state machine, and the rest into `state`. */
export class Mirror {
  state = new ClusterState();
  applied = 0;
  /** How much log there is in etcd, as far as this manager has applied it. */
  bytesSinceSnapshot = 0;
  #revision = 0;

  constructor(
    private readonly clock: Clock,
    private readonly client: EtcdClient,
    private readonly keyspace: Keyspace,
    private readonly machine: StateMachine,
    private readonly events: MirrorEvents,
  ) {}

  /** The leader hears of an entry twice, from its transaction and from the watch. */
  apply(index: number, data: Buffer): void {
    if (index <= this.applied) return;
    if (index !== this.applied + 1) throw new Unreadable(`entry ${this.applied + 1} is missing from the log`);
    this.applied = index;
    this.bytesSinceSnapshot += data.length;
    this.machine.apply(index, data);
  }

  /** Reads all that is new as of one revision. That is also the way back from a watch that fell behind a compaction. */
  async catchUp(): Promise<void> {
    const { client, keyspace } = this;
    const { header, kvs } = await client.range(keyspace.within(STATE));
    const revision = header?.revision ?? 0;
    if (revision < this.#revision) throw new Unreadable('etcd has gone back in time, as after a restore of its own');
    const state = new ClusterState();
    for (const stored of kvs) state.take(keyspace, { ...stored, deleted: false });
    if (!state.founded) throw new Unreadable('there is no cluster there: check --etcd-endpoints and --etcd-prefix');
    this.events.leaderIs(state.leader);
    const { snapshot } = state;
    if (snapshot && snapshot.index > this.applied) {
      const pieces = await this.#pieces(numbered(SNAPSHOTS, snapshot.index), snapshot.pieces, revision);
      await this.machine.restore(snapshot.index, Buffer.concat(pieces));
      this.applied = snapshot.index;
    }
    const unseen = { ...keyspace.within(LOG), key: keyspace.key(numbered(LOG, this.applied + 1)) };
    for await (const stored of client.scan(unseen, revision)) await this.#takeEntry(stored, revision);
    this.#revision = revision;
    this.state = state;
    this.events.changed();
  }

  /** Goes on from `catchUp` until the watch breaks. */
  async follow(): Promise<void> {
    const { keyspace, clock } = this;
    let turnEnds = 0;
    for await (const change of this.client.watch(keyspace.within(LIVE), this.#revision)) {
      this.#revision = change.modRevision;
      if (!keyspace.nameOf(change).startsWith(LOG)) {
        this.state.take(keyspace, change);
        if (keyspace.nameOf(change) === SNAPSHOT) this.bytesSinceSnapshot = 0;
        this.events.changed();
      } else if (!change.deleted) {
        await this.#takeEntry(change, change.modRevision);
      }
      if (clock.monotonic() < turnEnds) continue;
      await nextTurn(clock);
      turnEnds = clock.monotonic() + SLICE_MS;
    }
  }

  /** An entry's value is a count of earlier pieces, which lie in `parts/`, and then its last piece. */
  async #takeEntry(stored: KeyValue, revision: number): Promise<void> {
    const index = Number(this.keyspace.nameOf(stored).slice(LOG.length));
    if (index <= this.applied) return;
    const text = this.keyspace.read(stored);
    const count = text.readUInt8();
    const earlier = count === 0 ? [] : await this.#pieces(numbered(PARTS, index), count, revision);
    this.apply(index, Buffer.concat([...earlier, text.subarray(1)]));
  }

  async #pieces(name: string, count: number, revision: number): Promise<Buffer[]> {
    const { keyspace } = this;
    const range = { key: keyspace.key(`${name}/`), rangeEnd: keyspace.key(numbered(`${name}/`, count)) };
    const pieces: Buffer[] = [];
    for await (const stored of this.client.scan(range, revision)) pieces.push(keyspace.read(stored));
    if (pieces.length !== count) throw new Unreadable(`${name} has ${pieces.length} of its ${count} pieces`);
    return pieces;
  }
}
