import { errnoOf } from '../api/errors.js';
import { sleep } from '../runtime/waiting.js';
import type { Raft, Write } from './core/raft.js';
import type { KnownPeer } from './storage/manifest.js';
import type { ReadSnapshot, SnapshotFile } from './storage/snapshot-file.js';
import type { Storage } from './storage/storage.js';
import type { RaftOptions } from './types.js';

const RETRY_FULL_DISK_MS = 500;

export function isDiskFull(error: unknown): boolean {
  return ['ENOSPC', 'EDQUOT'].includes(errnoOf(error) ?? '');
}

export interface SaverEvents {
  wake(): void;
  diskFull(full: boolean): void;
  /** The log on disk now starts after this index. */
  checkpointed(index: number): void;
  /** A leader's snapshot is on disk. */
  received(snapshot: ReadSnapshot): void;
  failed(error: unknown): void;
}

export interface OwnSnapshot {
  readonly index: number;
  readonly file: SnapshotFile;
}

/** Takes the core's writes to the disk, one at a time. All that happens during one goes into the next. */
export class Saver {
  /** Written, and waiting for the log to be cut at its index. */
  ownSnapshot: OwnSnapshot | undefined;
  #peers: readonly KnownPeer[] | undefined;
  #work: Promise<void> | undefined;

  constructor(
    private readonly options: Pick<RaftOptions, 'runtime' | 'settings'>,
    private readonly core: Raft,
    private readonly storage: Storage,
    private readonly events: SaverEvents,
    private readonly signal: AbortSignal,
  ) {}

  rememberPeers(peers: readonly KnownPeer[]): void {
    this.#peers = peers;
  }

  run(saveCommit: boolean): void {
    if (this.#work) return;
    const write = this.core.takeWrite(saveCommit || this.ownSnapshot !== undefined);
    const peers = this.#peers;
    this.#peers = undefined;
    const peersChanged = peers && JSON.stringify(peers) !== JSON.stringify(this.storage.peers);
    if (!write && !peersChanged) return;
    this.#work = this.#save(write, peersChanged ? peers : undefined).then(() => {
      this.#work = undefined;
      this.events.wake();
    }, this.events.failed);
  }

  /** Once the signal has aborted: waits for the disk, and records how far the log is committed. */
  async finish(): Promise<void> {
    await this.#work;
    const write = this.core.takeWrite(this.core.log.commit > this.core.savedCommit);
    if (write && !write.snapshot) await this.storage.append(write);
  }

  async #save(write: Write | undefined, peers: readonly KnownPeer[] | undefined): Promise<void> {
    if (write) {
      await this.#saveWrite(write);
      this.core.synced(write);
    }
    if (peers) {
      this.events.wake();
      await this.#insist(() => this.storage.savePeers(peers));
    }
  }

  async #saveWrite(write: Write): Promise<void> {
    const { storage, ownSnapshot, core } = this;
    const { state, snapshot } = write;
    if (snapshot?.metadata) {
      const { metadata, data } = snapshot;
      const file = await this.#insist(() => storage.writeSnapshot({ metadata, parts: [data] }));
      await this.#checkpoint({ index: metadata.index, file }, write);
      this.events.received({ metadata, data });
    } else if (ownSnapshot && ownSnapshot.index >= core.log.baseIndex) {
      await this.#checkpoint(ownSnapshot, { state, entries: core.log.from(ownSnapshot.index + 1) });
      this.ownSnapshot = undefined;
    } else {
      await this.#insist(() => storage.append(write));
      if (!ownSnapshot) return;
      // A leader's snapshot has overtaken it.
      await storage.discardSnapshot(ownSnapshot.file);
      this.ownSnapshot = undefined;
    }
  }

  async #checkpoint({ index, file }: OwnSnapshot, { state, entries }: Pick<Write, 'state' | 'entries'>): Promise<void> {
    const keepOldSnapshots = this.options.settings()?.keepOldSnapshots;
    await this.#insist(() => this.storage.checkpoint({ snapshot: file, state, entries, keepOldSnapshots }));
    this.events.checkpointed(index);
  }

  /** Tries until there is room. After any other error nobody knows what the disk holds, so it is final. */
  async #insist<T>(attempt: () => Promise<T>): Promise<T> {
    for (let full = false; ; full = true) {
      try {
        const result = await attempt();
        if (full) this.events.diskFull(false);
        return result;
      } catch (error) {
        if (!isDiskFull(error)) throw error;
        if (!full) this.events.diskFull(true);
        await sleep(this.options.runtime.clock, RETRY_FULL_DISK_MS, this.signal);
        if (this.signal.aborted) throw error;
      }
    }
  }
}
