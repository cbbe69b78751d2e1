// The audit log's file: one line of JSON per change, rotated by size.
import { errnoOf } from '../api/errors.js';
import type { AppendFile, Disk } from '../runtime/disk.js';
import { Mutex } from '../runtime/mutex.js';
import type { Runtime } from '../runtime/runtime.js';
import { nextTurn, SLICE_MS, sleep } from '../runtime/waiting.js';

/** Format 1 has whole seconds, and no `values`. */
const FORMAT = 2;
export const MAX_FILE_BYTES = 8 * 1024 * 1024;
export const OLD_FILES = 7;
/** Each write is synced, and competes with Raft's for the disk. */
const PAUSE_BETWEEN_WRITES_MS = 100;

export interface AuditEntry {
  readonly actor: string;
  readonly action: string;
  readonly id?: string | undefined;
  readonly name?: string | undefined;
  /** The paths of the fields that an update sets anew. */
  readonly changed?: readonly string[] | undefined;
  /** What was asked for, where that can be no secret. */
  readonly values?: Readonly<Record<string, string>> | undefined;
  /** `ok`, `started` for a stream, or the name of the error's code. */
  readonly outcome: string;
}

/** Entries are written in batches, behind the calls that they record, so that no call waits for this file. */
export class AuditLog {
  readonly #waiting: (AuditEntry & { format: number; time: string })[] = [];
  #writing: Promise<void> | undefined;
  #file: AppendFile | undefined;
  #size = 0;
  #time = { ms: Number.NaN, text: '' };
  /** A reader must not see the files half rotated, or miss the entries that are on their way into one. */
  readonly #files = new Mutex();
  readonly #closing = new AbortController();

  constructor(
    private readonly runtime: Runtime,
    private readonly disk: Disk,
    private readonly path: string,
  ) {}

  record({ actor, action, id, name, changed, values, outcome }: AuditEntry): void {
    const now = this.runtime.clock.now();
    // The calls of one batch end in the same millisecond.
    if (now !== this.#time.ms) this.#time = { ms: now, text: new Date(now).toISOString() };
    this.#waiting.push({ format: FORMAT, time: this.#time.text, actor, action, id, name, changed, values, outcome });
    this.#writing ??= this.#drain();
  }

  /** Visits the lines, newest first, until `visit` returns false. */
  readBackwards(visit: (line: string) => boolean): Promise<void> {
    const { clock } = this.runtime;
    return this.#files.run(async () => {
      for (const entry of this.#waiting.toReversed()) if (!visit(JSON.stringify(entry))) return;
      for (let age = 0; age <= OLD_FILES; age++) {
        const file = (await this.disk.read(age > 0 ? `${this.path}.${age}` : this.path)) ?? Buffer.alloc(0);
        let deadline = clock.monotonic() + SLICE_MS;
        for (let end = file.lastIndexOf(10); end > 0; ) {
          const start = file.lastIndexOf(10, end - 1);
          if (end > start + 1 && !visit(file.toString('utf8', start + 1, end))) return;
          end = start;
          if (clock.monotonic() < deadline) continue;
          await nextTurn(clock);
          deadline = clock.monotonic() + SLICE_MS;
        }
      }
    });
  }

  /** A later entry opens the file again. */
  async close(): Promise<void> {
    this.#closing.abort();
    while (this.#writing) await this.#writing;
    await this.#closeFile();
  }

  async #drain(): Promise<void> {
    while (this.#waiting.length > 0) {
      await this.#files.run(async () => {
        const entries = this.#waiting.splice(0);
        try {
          await this.#append(Buffer.from(entries.map((entry) => `${JSON.stringify(entry)}\n`).join('')));
        } catch (err) {
          this.runtime.log.error({ err, entries }, 'cannot write these entries to the audit log');
          await this.#closeFile();
        }
      });
      await sleep(this.runtime.clock, PAUSE_BETWEEN_WRITES_MS, this.#closing.signal);
    }
    this.#writing = undefined;
  }

  async #append(lines: Buffer): Promise<void> {
    let file = this.#file ?? (await this.#open());
    if (this.#size >= MAX_FILE_BYTES) {
      await this.#closeFile();
      await this.#shiftOldFiles();
      file = await this.#open();
    }
    await file.append(lines);
    this.#size += lines.length;
  }

  async #open(): Promise<AppendFile> {
    const existing = (await this.disk.read(this.path)) ?? Buffer.alloc(0);
    this.#file = await this.disk.open(this.path);
    this.#size = existing.lastIndexOf('\n') + 1;
    // A crash can leave half a line.
    if (this.#size < existing.length) await this.#file.truncate(this.#size);
    return this.#file;
  }

  async #shiftOldFiles(): Promise<void> {
    for (let age = OLD_FILES; age > 0; age--) {
      await this.disk.rename(age > 1 ? `${this.path}.${age - 1}` : this.path, `${this.path}.${age}`).catch((error) => {
        if (errnoOf(error) !== 'ENOENT') throw error;
      });
    }
  }

  async #closeFile(): Promise<void> {
    const file = this.#file;
    this.#file = undefined;
    await file
      ?.sync()
      .finally(() => file.close())
      .catch((err) => this.runtime.log.error({ err }, 'cannot sync the audit log'));
  }
}
