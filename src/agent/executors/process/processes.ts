// A task's process group, which outlives swarmd and is found again by the record in the task's folder.
import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { constants } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { errnoOf, messageOf } from '../../../api/errors.js';
import type { Runtime } from '../../../runtime/runtime.js';
import { Backoff, sleep } from '../../../runtime/waiting.js';

const FORMAT = 1;
const RECORD = 'process.json';
const HAS_PROC = process.platform === 'linux';

/** What a task was given, which its health check is given too. */
export interface Provisions {
  /** The port to listen on, by target port. */
  readonly ports: Readonly<Record<string, number>>;
  /** The folder that stands for `/` in the targets of secrets and configs. */
  readonly files?: string | undefined;
}

export interface ProcessRecord extends Provisions {
  readonly pid: number;
  /** Tells this process from a later one with the same number. */
  readonly birth: string;
  readonly exitCode?: number;
}

export interface Command {
  readonly argv: readonly string[];
  readonly env: Readonly<Record<string, string>>;
  readonly cwd: string | undefined;
}

export async function readRecord(folder: string): Promise<ProcessRecord | undefined> {
  try {
    const record = JSON.parse(await readFile(join(folder, RECORD), 'utf8')) as ProcessRecord & { format: unknown };
    return record.format === FORMAT && record.pid > 1 ? record : undefined;
  } catch {
    return undefined;
  }
}

/** Synchronous, so that swarmd is never stopped between a spawn and its record. */
export function writeRecord(folder: string, record: ProcessRecord): void {
  const path = join(folder, RECORD);
  writeFileSync(`${path}.tmp`, JSON.stringify({ format: FORMAT, ...record }), { mode: 0o600 });
  renameSync(`${path}.tmp`, path);
}

function linuxBirth(pid: number, zombieCounts: boolean): string | undefined {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
    const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
    if (fields[0] === 'Z' && !zombieCounts) return undefined;
    return `${readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim()}/${fields[19]}`;
  } catch {
    return undefined;
  }
}

async function birthOf(pid: number): Promise<string | undefined> {
  if (HAS_PROC) return linuxBirth(pid, false);
  const listed = await promisify(execFile)('ps', ['-o', 'lstart=', '-p', String(pid)]).catch(() => undefined);
  return listed?.stdout.trim();
}

export async function isAlive({ pid, birth, exitCode }: ProcessRecord): Promise<boolean> {
  return exitCode === undefined && (await birthOf(pid)) === birth;
}

export function signalGroup(pid: number, signal: string | number): void {
  try {
    process.kill(-pid, signal);
  } catch (error) {
    if (errnoOf(error) !== 'ESRCH' && errnoOf(error) !== 'EPERM') throw error;
  }
}

/** Reads `SIGTERM`, `term` or `15`. */
export function signalNumber(name: string): number {
  const full = `SIG${name.toUpperCase().replace(/^SIG/, '')}` as NodeJS.Signals;
  const number = /^\d{1,2}$/.test(name) ? Number(name) : constants.signals[full];
  if (!number || number > 64) throw new Error(`stop_signal: unknown signal "${name}"`);
  return number;
}

/** As a shell would give it. */
export function exitCodeOf(child: ChildProcess): Promise<number> {
  return new Promise((resolve) => {
    child.once('exit', (code, signal) => resolve(code ?? 128 + constants.signals[signal ?? 'SIGKILL']));
  });
}

export interface Spawned {
  readonly record: ProcessRecord;
  readonly exited: Promise<number>;
}

/** Its output goes to the files `stdout` and `stderr` in the folder. */
export async function spawnTask(folder: string, command: Command, given: Provisions): Promise<Spawned> {
  const [program = '', ...args] = command.argv;
  const outputs = ['stdout', 'stderr'].map((name) => openSync(join(folder, name), 'a', 0o600));
  try {
    const child = spawn(program, args, { ...command, detached: true, stdio: ['ignore', ...outputs] });
    const { pid } = child;
    if (pid === undefined) throw (await once(child, 'error'))[0];
    child.unref();
    const exited = exitCodeOf(child);
    const record = { pid, birth: (HAS_PROC ? linuxBirth(pid, true) : await birthOf(pid)) ?? '', ...given };
    try {
      writeRecord(folder, record);
    } catch (error) {
      signalGroup(pid, 'SIGKILL');
      throw error;
    }
    return { record, exited };
  } catch (error) {
    const missing = `no such program${command.cwd ? `, or no folder ${command.cwd}` : ''}`;
    throw new Error(`cannot run "${program}": ${errnoOf(error) === 'ENOENT' ? missing : messageOf(error)}`);
  } finally {
    for (const output of outputs) closeSync(output);
  }
}

/** Only a parent is told of an exit, so a process that an earlier swarmd started has to be looked at. */
export async function adoptedExit(runtime: Runtime, record: ProcessRecord, signal: AbortSignal): Promise<void> {
  const backoff = new Backoff(runtime.random, 20, 300);
  while (await isAlive(record)) {
    await sleep(runtime.clock, backoff.next(), signal);
    signal.throwIfAborted();
  }
}

/** Kills every task that a process executor with this folder has started. Call it once that executor is closed. */
export async function killProcessTasks(executorFolder: string): Promise<void> {
  for (const name of await readdir(executorFolder).catch(() => [])) {
    const record = await readRecord(join(executorFolder, name));
    if (record && (await isAlive(record))) signalGroup(record.pid, 'SIGKILL');
  }
}
