// The layout of a node's state directory, its lock, and the record of where the node listens and whom it knows.

import { join, resolve } from 'node:path';
import { Level } from 'level';
import { errnoOf, failedPrecondition, messageOf } from '../api/errors.js';
import type { Peer } from '../api/swarmkit.js';
import { type Disk, writeAtomically } from '../runtime/disk.js';
import { Mutex } from '../runtime/mutex.js';

const FORMAT = 1;

export interface NodeRecord {
  readonly listenAddress: string;
  readonly advertiseAddress?: string;
  /** No flag gave the advertised address, so it follows the host's. */
  readonly advertiseGuessed?: boolean;
  readonly dataPathAddress?: string;
  /** As last heard of. A restarted node finds its cluster through these. */
  readonly managers: readonly Peer[];
}

export class StateDirectory {
  readonly path: string;
  readonly keys: string;
  readonly raft: string;
  readonly agent: string;
  /** It outlasts the node's membership. */
  readonly auditLog: string;
  /** The sockets that tasks mount, and their keepers' pipes. */
  readonly sockets: string;
  readonly #record: string;
  readonly #leaving: string;
  readonly #removingLog: string;
  readonly #writes = new Mutex();

  constructor(
    readonly disk: Disk,
    path: string,
  ) {
    this.path = resolve(path);
    this.keys = join(this.path, 'keys');
    this.raft = join(this.path, 'log');
    this.agent = join(this.path, 'agent');
    this.auditLog = join(this.path, 'audit.log');
    this.sockets = join(this.path, 'sockets');
    this.#record = join(this.path, 'node.json');
    this.#removingLog = join(this.path, 'removing-log');
    this.#leaving = join(this.path, 'leaving');
  }

  /** Node has no flock, so this holds LevelDB's, which the kernel drops when the process dies. Returns its release. */
  async lock(): Promise<() => Promise<void>> {
    try {
      await this.disk.makeFolder(this.path);
      if ((await this.disk.list(join(this.path, 'certificates'))).includes('swarm-node.crt')) {
        throw new Error(
          "it holds SwarmKit's state, which Starling does not read: use an empty one, and join the cluster",
        );
      }
      const lock = new Level(join(this.path, 'lock'));
      await lock.open();
      return () => lock.close();
    } catch (error) {
      const cause = (error as Error).cause ?? error;
      const causes: Record<string, string> = {
        LEVEL_LOCKED: 'another swarmd is using it: stop that one, or choose another --state-dir',
        EACCES: 'permission denied: run swarmd as its owner, or choose another --state-dir',
        EEXIST: 'it is not a directory',
        ENOTDIR: 'it is not a directory',
      };
      throw failedPrecondition(
        `cannot use the state directory ${this.path}: ${causes[errnoOf(cause) ?? ''] ?? messageOf(cause)}`,
      );
    }
  }

  async readRecord(): Promise<NodeRecord | undefined> {
    const bytes = await this.disk.read(this.#record);
    if (!bytes) return undefined;
    let stored: NodeRecord & { format: number };
    try {
      stored = JSON.parse(bytes.toString());
      if (stored.format === FORMAT && !Array.isArray(stored.managers)) throw new Error('it lists no managers');
    } catch (error) {
      throw failedPrecondition(
        `${this.#record} is damaged (${messageOf(error)}): remove it, and start swarmd with --join-addr`,
      );
    }
    const { format, ...record } = stored;
    if (format !== FORMAT) throw failedPrecondition(`${this.#record} has format ${format}, which needs a newer swarmd`);
    return record;
  }

  writeRecord(record: NodeRecord): Promise<void> {
    const bytes = Buffer.from(`${JSON.stringify({ format: FORMAT, ...record }, null, 2)}\n`);
    return this.#writes.run(() => writeAtomically(this.disk, this.#record, bytes));
  }

  /** Forgets the cluster. A marker makes it all or nothing: after a crash, `finishClearing` does the rest. */
  clear(): Promise<void> {
    return this.#writes.run(async () => {
      await writeAtomically(this.disk, this.#leaving, Buffer.alloc(0));
      await this.finishClearing();
    });
  }

  /** For a worker. It is all or nothing too, or a later promotion would find half a log. */
  removeLog(): Promise<void> {
    return this.#writes.run(async () => {
      if ((await this.disk.list(this.raft)).length === 0) return;
      await writeAtomically(this.disk, this.#removingLog, Buffer.alloc(0));
      await this.finishClearing();
    });
  }

  async finishClearing(): Promise<void> {
    await this.#finish(this.#removingLog, [this.raft]);
    await this.#finish(this.#leaving, [this.raft, this.agent, this.#record, this.keys]);
  }

  async #finish(marker: string, paths: readonly string[]): Promise<void> {
    if (!(await this.disk.read(marker))) return;
    for (const path of paths) {
      const names = path === this.#record ? [] : await this.disk.list(path);
      for (const name of names) await this.disk.remove(join(path, name));
      if (names.length > 0) await this.disk.syncFolder(path);
      await this.disk.remove(path);
    }
    await this.disk.syncFolder(this.path);
    await this.disk.remove(marker);
    await this.disk.syncFolder(this.path);
  }
}
