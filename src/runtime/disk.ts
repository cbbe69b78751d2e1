import { constants } from 'node:fs';
import { mkdir, open, readdir, readFile, rename, rm, statfs } from 'node:fs/promises';
import { dirname } from 'node:path';
import { errnoOf } from '../api/errors.js';

/** A file that is open for appending. What is not synced may be lost or torn in a crash. */
export interface AppendFile {
  append(data: Buffer): Promise<void>;
  truncate(length: number): Promise<void>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

/** Files get mode 0600 and folders 0700. A new, renamed or removed name is durable only after `syncFolder`. */
export interface Disk {
  /** Undefined if there is no such file. */
  read(path: string): Promise<Buffer | undefined>;
  /** Sorted, and empty if there is no such folder. */
  list(folder: string): Promise<string[]>;
  /** With its parents, durably. */
  makeFolder(path: string): Promise<void>;
  /** Creates the file if it is missing. */
  open(path: string): Promise<AppendFile>;
  rename(from: string, to: string): Promise<void>;
  /** A file or a whole folder, if it is there. */
  remove(path: string): Promise<void>;
  syncFolder(path: string): Promise<void>;
  freeBytes(path: string): Promise<number>;
}

/** After a crash the file is whole: either as it was, or as given. */
export async function writeAtomically(disk: Disk, path: string, data: Buffer | Iterable<Buffer>): Promise<void> {
  const temporary = `${path}.tmp`;
  await disk.remove(temporary);
  const file = await disk.open(temporary);
  try {
    for (const chunk of Buffer.isBuffer(data) ? [data] : data) await file.append(chunk);
    await file.sync();
  } catch (error) {
    await disk.remove(temporary);
    throw error;
  } finally {
    await file.close();
  }
  await disk.rename(temporary, path);
  await disk.syncFolder(dirname(path));
}

function whenMissing<T>(fallback: T): (error: unknown) => T {
  return (error) => {
    if (errnoOf(error) === 'ENOENT') return fallback;
    throw error;
  };
}

export const systemDisk: Disk = {
  read: (path) => readFile(path).catch(whenMissing(undefined)),
  list: async (folder) => (await readdir(folder).catch(whenMissing([]))).sort(),
  async makeFolder(path) {
    const first = await mkdir(path, { recursive: true, mode: 0o700 });
    if (first === undefined) return;
    for (let made = path; made.length >= first.length && made !== dirname(made); made = dirname(made)) {
      await systemDisk.syncFolder(dirname(made));
    }
  },
  async open(path) {
    // With O_DSYNC an append and its sync are one trip to the thread pool, on the path of every write.
    const { O_WRONLY, O_CREAT, O_APPEND, O_DSYNC = 0 } = constants;
    const handle = await open(path, O_WRONLY | O_CREAT | O_APPEND | O_DSYNC, 0o600);
    // Elsewhere O_DSYNC does not flush the drive's own cache.
    const appendsAreDurable = process.platform === 'linux';
    let synced = false;
    return {
      async append(data) {
        for (let done = 0; done < data.length; ) done += (await handle.write(data, done)).bytesWritten;
      },
      truncate(length) {
        synced = false;
        return handle.truncate(length);
      },
      async sync() {
        if (!synced) await handle.datasync();
        synced = appendsAreDurable;
      },
      close: () => handle.close(),
    };
  },
  rename,
  remove: (path) => rm(path, { recursive: true, force: true }),
  async syncFolder(path) {
    const handle = await open(path, 'r');
    await handle.sync().finally(() => handle.close());
  },
  async freeBytes(path) {
    const { bavail, bsize } = await statfs(path);
    return bavail * bsize;
  },
};
