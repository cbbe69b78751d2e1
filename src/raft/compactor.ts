import { messageOf } from '../api/errors.js';
import { sleep } from '../runtime/waiting.js';
import type { Applier } from './applier.js';
import type { Log } from './core/log.js';
import { sizeOf } from './core/messages.js';
import type { Raft } from './core/raft.js';
import type { Saver } from './saver.js';
import type { Storage } from './storage/storage.js';
import type { RaftOptions } from './types.js';

/** The log may grow to this, or to the size of the last snapshot, so that snapshots at most double the writing. */
const LEAST_SEGMENT_BYTES = 32 * 1024 * 1024;
const MOST_BYTES_FOR_SLOW_FOLLOWERS = 8 * 1024 * 1024;
const RETRY_MS = 5000;

export interface CompactorParts {
  readonly core: Raft;
  readonly storage: Storage;
  readonly applier: Applier;
  readonly saver: Saver;
  readonly signal: AbortSignal;
  wake(): void;
}

/** Takes a snapshot when the log has grown long or the data key has changed, and drops what that makes needless. */
export class Compactor {
  #snapshotIndex: number;
  #work: Promise<void> | undefined;
  /** A crash may have come between the last checkpoint and the retiring of keys. */
  #mayRetireKeys = true;

  constructor(
    private readonly options: Pick<RaftOptions, 'runtime' | 'settings' | 'keys'>,
    private readonly parts: CompactorParts,
  ) {
    this.#snapshotIndex = parts.core.log.baseIndex;
    options.keys.onRotate(parts.wake, parts.signal);
  }

  run(): void {
    if (this.#work || this.parts.saver.ownSnapshot) return;
    if (this.parts.storage.hasReplaced) this.#start(this.parts.storage.removeReplaced());
    else if (this.#mayRetireKeys) this.#start(this.#retireKeys());
    else if (this.#snapshotDue()) this.#start(this.#snapshot());
  }

  checkpointed(index: number): void {
    const { log, leader } = this.parts.core;
    this.#snapshotIndex = index;
    this.#mayRetireKeys = true;
    const spared = this.options.settings()?.logEntriesForSlowFollowers ?? 0;
    log.compactTo(Math.min(indexBefore(log, index, spared), leader?.neededAfter ?? index));
  }

  async finish(): Promise<void> {
    await this.#work;
  }

  #snapshotDue(): boolean {
    const { core, storage, applier } = this.parts;
    const { applied } = core.log;
    if (applied === 0 || applier.restoring) return false;
    if (storage.oldestKeyId !== this.options.keys.current().id) return true;
    const fresh = applied - this.#snapshotIndex;
    const interval = this.options.settings()?.snapshotInterval || Number.POSITIVE_INFINITY;
    return (
      fresh >= interval || (fresh > 0 && storage.segmentBytes > Math.max(LEAST_SEGMENT_BYTES, storage.snapshotBytes))
    );
  }

  async #snapshot(): Promise<void> {
    const { applier, storage, saver, signal } = this.parts;
    const image = await applier.capture();
    if (!signal.aborted) saver.ownSnapshot = { index: image.metadata.index, file: await storage.writeSnapshot(image) };
  }

  async #retireKeys(): Promise<void> {
    const { keys } = this.options;
    const needed = this.parts.storage.oldestKeyId;
    this.#mayRetireKeys = false;
    try {
      if (keys.all().some(({ id }) => id < needed)) await keys.retireBefore(needed);
    } catch (error) {
      this.#mayRetireKeys = true;
      throw error;
    }
  }

  /** The log is whole without any of these jobs, so a failure only puts it off. */
  #start(job: Promise<void>): void {
    const { runtime } = this.options;
    this.#work = job
      .catch((error) => {
        runtime.log.warn({ cause: messageOf(error) }, 'could not compact the Raft log, and will try again');
        return sleep(runtime.clock, RETRY_MS, this.parts.signal);
      })
      .then(() => {
        this.#work = undefined;
        this.parts.wake();
      });
  }
}

/** Steps back from `index` over at most `count` entries, as far as their size allows. */
function indexBefore(log: Log, index: number, count: number): number {
  let at = index;
  let bytes = 0;
  for (let entry = log.entryAt(at); entry && at > index - count; entry = log.entryAt(--at)) {
    bytes += sizeOf(entry);
    if (bytes > MOST_BYTES_FOR_SLOW_FOLLOWERS) break;
  }
  return at;
}
