// Copies a folder to another node with rsync, over a stream that is already open.
import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Duplex, Readable } from 'node:stream';
import { promisify } from 'node:util';
import { VolumePass_Kind as Kind } from '../../api/starling.js';
import { onAbort } from '../../runtime/signals.js';
import type { TransferEnd } from '../transfers/transfers.js';

const run = promisify(execFile);

const MAX_ERROR_LENGTH = 600;
/** rsync sends keep-alives at half of this, also while it reads a large file. */
const SILENCE_SECONDS = 300;
/** Files that could not be read whole, or vanished. That is usual while the task runs. */
const [UNREAD, VANISHED] = [23, 24];
const FILE_IO = 11;
const ENVIRONMENT = { PATH: process.env.PATH, LC_ALL: 'C' };

const EVERYTHING = ['--archive', '--hard-links', '--acls', '--xattrs', '--sparse', '--numeric-ids'];
/** rsync wants a remote shell. This one joins it to the stream on descriptor 3, and ends with the stream. */
const SHELL = `sh -c 'exec 4<&0; cat <&4 >&3 2>&- & exec cat <&3'`;

/**
 * The first pass trusts no file of an old copy. It and a comparison write whole new files, which also parts two names
 * that are no longer hard links on the sender.
 */
const BY_KIND: Readonly<Record<Kind, readonly string[]>> = {
  [Kind.LIVE]: ['--ignore-times'],
  [Kind.FINAL]: ['--inplace'],
  [Kind.VERIFY]: ['--checksum', '--out-format=differs'],
};

export async function whyNoRsync(): Promise<string | undefined> {
  if (process.getuid?.() !== 0) return 'swarmd must run as root to move a volume';
  const text = await run('rsync', ['--version'], { env: ENVIRONMENT }).then(({ stdout }) => stdout, String);
  const [, major = 0, minor = 0, patch = 0] = /version v?(\d+)\.(\d+)\.(\d+)/.exec(text)?.map(Number) ?? [];
  if (!major) return 'rsync is not installed';
  return major * 1e6 + minor * 1e3 + patch < 3_001_003 ? 'rsync is older than 3.1.3' : undefined;
}

/** Gives the exit code, and what it said about it. Its whole process group ends with the permit. */
async function finish(child: ChildProcess, pipe: Duplex, { stream, signal }: TransferEnd): Promise<[number, string]> {
  let said = '';
  child.stderr?.on('data', (data: Buffer) => {
    said = `${said}${data}`.slice(0, MAX_ERROR_LENGTH);
  });
  const kill = (): void => {
    try {
      if (child.pid) process.kill(-child.pid, 'SIGKILL');
    } catch {
      // It has ended.
    }
  };
  const withdraw = onAbort(signal, kill);
  stream.once('close', () => pipe.end());
  pipe.on('error', () => {});
  stream.pipe(pipe).pipe(stream, { end: false });
  // An rsync whose peer has ended still finishes its writes before it notices.
  pipe.once('close', () => stream.resume());
  try {
    const [code] = (await once(child, 'exit')) as [number | null];
    await Promise.all([child.stdout, child.stderr].map((output) => output?.readable && once(output, 'close')));
    signal.throwIfAborted();
    said = said.trim().replaceAll('\n', '; ');
    // The stream stays open, so that this is reported before the other end's "connection closed".
    if (code === FILE_IO)
      throw new Error(`rsync cannot write the copy: its disk is full, or has failed. ${said}`.trim());
    if (pipe.readable) pipe.once('close', () => stream.end()).once('end', () => stream.end());
    else stream.end();
    return [code ?? -1, said || `rsync ended with code ${code}`];
  } finally {
    withdraw();
    onAbort(signal, () => pipe.destroy());
  }
}

/**
 * Gives the number of differences that a comparison found. For the first pass it is 0 if no file was left unread.
 * `only` lists the files to look at, each ended by a zero byte.
 */
export async function sendFolder(folder: string, kind: Kind, end: TransferEnd, only?: Buffer): Promise<number> {
  const scope = only ? ['--files-from=-', '--from0'] : ['--delete'];
  const options = ['--modify-window=-1', '--info=progress2', '--blocking-io', `--timeout=${SILENCE_SECONDS}`];
  const args = [...EVERYTHING, ...BY_KIND[kind], ...scope, ...options, '--rsh', SHELL, './', 'node::volume/'];
  const child = spawn('rsync', args, {
    cwd: folder,
    env: ENVIRONMENT,
    stdio: ['pipe', 'pipe', 'pipe', 'pipe'],
    detached: true,
  });
  child.stdin.on('error', () => {}).end(only);
  let differences = 0;
  createInterface({ input: child.stdout as Readable }).on('line', (line) => {
    const bytes = /^\s*([\d,]+)\s+\d+%/.exec(line)?.[1];
    if (bytes) end.progress(Number(bytes.replaceAll(',', '')));
    else if (/^(differs|deleting )/.test(line)) differences++;
  });
  const [code, said] = await finish(child, child.stdio[3] as Duplex, end);
  if (kind === Kind.LIVE && [0, UNREAD, VANISHED].includes(code)) return Number(code === UNREAD);
  if (code !== 0) throw new Error(said);
  return differences;
}

/** The daemon's one module is the folder, and it runs with the folder as its root: no path or link leads out of it. */
export async function receiveFolder(folder: string, kind: Kind, end: TransferEnd): Promise<void> {
  if (/[\n%*]/.test(folder)) throw new Error(`rsync cannot serve the folder ${JSON.stringify(folder)}`);
  const scratch = await mkdtemp(join(tmpdir(), 'starling-rsync-'));
  const config = join(scratch, 'rsyncd.conf');
  const settings = [
    'reverse lookup = no',
    'log file = /dev/null',
    '[volume]',
    `path = ${folder.replace(/\/\.(?=\/)/g, '')}`,
    'use chroot = yes',
    'uid = 0',
    'gid = 0',
    'read only = no',
    'write only = yes',
    'munge symlinks = no',
    'numeric ids = yes',
    `timeout = ${SILENCE_SECONDS}`,
  ];
  try {
    await writeFile(config, `${settings.join('\n')}\n`);
    const script = 'exec rsync --server --daemon "--config=$1" . <&3 >&3 3>&-';
    const child = spawn('sh', ['-c', script, 'sh', config], {
      env: ENVIRONMENT,
      stdio: ['ignore', 'ignore', 'pipe', 'pipe'],
      detached: true,
    });
    // The sender hears of each failure through rsync, in better words, and reports it.
    await finish(child, child.stdio[3] as Duplex, end);
  } finally {
    await rm(scratch, { recursive: true, force: true });
  }
  // A power cut must not undo what the leader is about to rely on. A comparison always follows the final pass.
  if (kind !== Kind.FINAL) await run('sync', ['-f', folder], { signal: end.signal });
}

export async function sizeOf(folder: string, signal: AbortSignal): Promise<number | undefined> {
  // It fails over a file that vanishes, and still gives the sum.
  const { stdout } = await run('du', ['-skx', folder], { signal }).catch((error: { stdout?: string }) => error);
  const kibibytes = Number.parseInt(stdout ?? '', 10);
  return Number.isNaN(kibibytes) ? undefined : kibibytes * 1024;
}
