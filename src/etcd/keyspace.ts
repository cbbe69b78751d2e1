// One cluster's keys in etcd. docs/etcd.md lists them.
import type { Random } from '../runtime/random.js';
import { decrypt, encrypt } from './cipher.js';
import type { KeyRange } from './client.js';
import type { KeyValue, RequestOp } from './protocol.js';

/** etcd refuses a request over 1.5 MiB, and a transaction of over 128 operations. */
export const VALUE_BYTES = 512 * 1024;
export const TXN_BYTES = 1024 * 1024;
export const TXN_OPERATIONS = 100;

export const NO_LEASE = '0';

/** Every manager watches `live/`. What is large lies outside it, and is read when it is needed. */
export const LIVE = 'live/';
export const LOG = 'live/log/';
export const CLUSTER = 'live/state/cluster';
export const LEADER = 'live/state/leader';
export const SNAPSHOT = 'live/state/snapshot';
export const STATE = 'live/state/';
export const MEMBERS = 'live/state/members/';
export const ALIVE = 'live/state/alive/';
export const PARTS = 'parts/';
export const SNAPSHOTS = 'snapshots/';

export interface MemberRecord {
  readonly raftId: string;
  readonly address: string;
}

export interface SnapshotRecord {
  readonly index: number;
  readonly pieces: number;
  readonly bytes: number;
}

/** Sorts as the number does. */
export function numbered(folder: string, number: number): string {
  return folder + String(number).padStart(16, '0');
}

export function piecesOf(data: Buffer): Buffer[] {
  const count = Math.max(1, Math.ceil(data.length / VALUE_BYTES));
  return Array.from({ length: count }, (_, i) => data.subarray(i * VALUE_BYTES, (i + 1) * VALUE_BYTES));
}

/** Names are given without the prefix. Every value is encrypted and bound to its name. */
export class Keyspace {
  constructor(
    readonly prefix: string,
    readonly storeKey: Buffer,
    private readonly random: Random,
  ) {}

  key(name: string): string {
    return this.prefix + name;
  }

  nameOf({ key }: KeyValue): string {
    return key.slice(this.prefix.length);
  }

  /** `folder` ends with a slash, and `0` is the character after that. */
  within(folder: string): KeyRange {
    const key = this.key(folder);
    return { key, rangeEnd: `${key.slice(0, -1)}0` };
  }

  put(name: string, text: Buffer, lease = NO_LEASE): RequestOp {
    return { put: { key: this.key(name), value: encrypt(this.storeKey, name, text, this.random), lease } };
  }

  putJson(name: string, record: object, lease = NO_LEASE): RequestOp {
    return this.put(name, Buffer.from(JSON.stringify(record)), lease);
  }

  delete(name: string): RequestOp {
    return { delete: { key: this.key(name), rangeEnd: '' } };
  }

  deleteBelow(folder: string, number: number): RequestOp {
    return { delete: { key: this.key(folder), rangeEnd: this.key(numbered(folder, number)) } };
  }

  read(stored: KeyValue): Buffer {
    return decrypt(this.storeKey, this.nameOf(stored), stored.value);
  }

  readJson<T>(stored: KeyValue): T {
    return JSON.parse(this.read(stored).toString()) as T;
  }
}
