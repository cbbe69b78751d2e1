// Which files may have changed since a copy began, so that the others need not be read while the task is down.
// A program can set a file's modification time, but not its inode's change time.
import { execFile, spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { statfs } from 'node:fs/promises';
import { promisify } from 'node:util';

/** On ext4, XFS and Btrfs, the first write to a mapped page after a sync moves the change time. On tmpfs it does not. */
const TRUSTED_FILE_SYSTEMS = [0xef53, 0x58465342, 0x9123683e];
/** A file that changed this lately could change again within the same tick of its file system's clock. */
const SETTLED_SECONDS = 2;
const MAX_FILES = 1_000_000;
const MAX_CHANGED = 100_000;

/** A sorted hash of each file's inode, change time and path. */
export type Stamps = BigUint64Array;

/** Lines are Latin-1, which keeps a name's bytes. Gives false if `visit` did, or if not all could be listed. */
async function eachFile(folder: string, signal: AbortSignal, visit: (line: string) => boolean): Promise<boolean> {
  const args = ['.', '-type', 'f', '-printf', '%C@ %n %i %p\\0'];
  const child = spawn('find', args, { cwd: folder, signal, stdio: ['ignore', 'pipe', 'ignore'] });
  const ended = once(child, 'close').catch(() => []);
  let rest = '';
  for await (const text of child.stdout.setEncoding('latin1')) {
    const lines = `${rest}${text}`.split('\0');
    rest = lines.pop() ?? '';
    if (!lines.every(visit)) return false;
  }
  return (await ended)[0] === 0;
}

const stampOf = (line: string): bigint => createHash('sha256').update(line).digest().readBigUInt64LE();

function has(stamps: Stamps, stamp: bigint): boolean {
  let [low, high] = [0, stamps.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if ((stamps[middle] as bigint) < stamp) low = middle + 1;
    else high = middle;
  }
  return stamps[low] === stamp;
}

/** A file that is left out counts as changed. Undefined where change times prove nothing. */
export async function stampsOf(folder: string, signal: AbortSignal, now = Date.now()): Promise<Stamps | undefined> {
  if (!TRUSTED_FILE_SYSTEMS.includes((await statfs(folder)).type >>> 0)) return undefined;
  const stamps = new BigUint64Array(MAX_FILES);
  let count = 0;
  await eachFile(folder, signal, (line) => {
    const [changed, links] = line.split(' ', 2);
    // The copy of a file with several names can be written through another of them.
    if (links === '1' && Number(changed) < now / 1000 - SETTLED_SECONDS) stamps[count++] = stampOf(line);
    return count < MAX_FILES;
  });
  // After the listing: a mapped page that is already dirty can be written again without a trace.
  await promisify(execFile)('sync', ['-f', folder], { signal });
  return stamps.slice(0, count).sort();
}

/** Their paths, each ended by a zero byte. Undefined if they are too many, or not known. */
export async function changedSince(folder: string, stamps: Stamps, signal: AbortSignal): Promise<Buffer | undefined> {
  const paths: string[] = [];
  const whole = await eachFile(
    folder,
    signal,
    (line) => has(stamps, stampOf(line)) || paths.push(`${line.slice(line.indexOf('./'))}\0`) <= MAX_CHANGED,
  );
  return whole ? Buffer.from(paths.join(''), 'latin1') : undefined;
}
