// Runs restic. Its password and keys are only ever in its environment, and it keeps no cache.
import { spawn } from 'node:child_process';
import { stat } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { errnoOf, messageOf } from '../../api/errors.js';
import type { BackupEntry, BackupOrder } from '../../api/starling.js';
import { toMillis, toTimestamp } from '../../api/time.js';
import { isRepository, STORE_VARIABLES } from '../../model/backups.js';

const CLUSTER_TAG = 'starling-cluster';
const VOLUME_TAG = 'starling-volume=';
const CLUSTER_FILE = 'cluster.backup';
/** restic retries a store that does not answer for a quarter of an hour. */
const OPEN_TIMEOUT_MS = 60_000;
const MAX_OUTPUT_BYTES = 32 * 1024 * 1024;
const MAX_LISTED = 10_000;
const PASSED_ON = /^(PATH|TMPDIR|SSL_CERT_(FILE|DIR)|(HTTPS?|NO)_PROXY)$/i;

interface Snapshot {
  readonly id: string;
  readonly time: string;
  readonly hostname?: string;
  readonly tags?: readonly string[];
}

interface RunOptions {
  readonly cwd?: string;
  readonly input?: readonly Buffer[];
  readonly timeoutMs?: number;
}

class ResticFailure extends Error {
  constructor(
    message: string,
    readonly output: string,
  ) {
    super(message);
  }
}

const snapshotIn = (output: string): string | undefined => /"snapshot_id":"(\w+)"/.exec(output)?.[1];
const tagOf = (volume: string): string => (volume ? VOLUME_TAG + volume : CLUSTER_TAG);

export class Restic {
  readonly #variables: Record<string, string>;

  constructor(
    private readonly order: Pick<BackupOrder, 'environment' | 'hostname' | 'keep'>,
    private readonly signal: AbortSignal,
  ) {
    const given = Object.entries(order.environment).filter(([name]) => STORE_VARIABLES.includes(name));
    this.#variables = Object.fromEntries(given);
  }

  /** Makes the repository if the place is empty, and drops the locks that a crash left. */
  async openForWriting(): Promise<void> {
    await this.#checkPlace();
    const quick = { timeoutMs: OPEN_TIMEOUT_MS };
    // It goes first since every other command retries a bucket that is missing. It never touches a repository.
    const refusal = await this.#run(['init'], quick).then(
      () => undefined,
      (error: unknown) => error,
    );
    if (!refusal) return;
    await this.#run(['unlock'], quick).catch((error: unknown) => {
      throw /already (exists|initialized)/.test(messageOf(refusal)) ? error : refusal;
    });
  }

  /** The folder itself is saved too, for its owner and mode. */
  saveFolder(volume: string, folder: string): Promise<BackupEntry> {
    return this.#save(volume, ['--', basename(folder)], { cwd: dirname(folder) });
  }

  saveCluster(file: readonly Buffer[]): Promise<BackupEntry> {
    return this.#save('', ['--stdin', `--stdin-filename=${CLUSTER_FILE}`], { input: file });
  }

  /** Oldest first. Without a volume, those of all volumes and of the cluster. */
  async list(volume: string): Promise<BackupEntry[]> {
    await this.#checkPlace();
    const filter = volume ? [`--tag=${tagOf(volume)}`] : [];
    const output = await this.#run(['snapshots', '--json', '--no-lock', ...filter], { timeoutMs: OPEN_TIMEOUT_MS });
    return ((JSON.parse(output) ?? []) as Snapshot[])
      .flatMap(({ id, time, hostname = '', tags = [] }) => {
        const tag = tags.find((each) => each === CLUSTER_TAG || each.startsWith(VOLUME_TAG));
        const name = tag === CLUSTER_TAG ? '' : tag?.slice(VOLUME_TAG.length);
        return name === undefined ? [] : [{ id, volume: name, hostname, takenAt: toTimestamp(Date.parse(time)) }];
      })
      .sort((a, b) => toMillis(a.takenAt) - toMillis(b.takenAt))
      .slice(-MAX_LISTED);
  }

  /** The saved folder appears inside `target`. */
  async restore(id: string, target: string): Promise<void> {
    await this.#run(['restore', '--no-lock', '--verify', `--target=${target}`, '--', id]);
  }

  /** Thins out a volume's backups, those of each host apart, or with no volume the cluster's. */
  async forget(volume: string): Promise<void> {
    const keep = Object.entries(this.order.keep).map(([unit, count]) => `--keep-${unit}=${count}`);
    if (keep.length === 0) return;
    const groups = `--group-by=${volume ? 'host,tags' : 'tags'}`;
    await this.#run(['forget', '--quiet', '--prune', `--tag=${tagOf(volume)}`, groups, ...keep]);
  }

  async #save(volume: string, what: readonly string[], options: RunOptions): Promise<BackupEntry> {
    const { hostname } = this.order;
    const takenAt = toTimestamp(Date.now());
    const output = await this.#run(
      ['backup', '--json', '--quiet', `--host=${hostname}`, `--tag=${tagOf(volume)}`, ...what],
      options,
    ).catch((error: unknown) => this.#dropPartial(error));
    const id = snapshotIn(output);
    if (!id) throw new Error('restic named no snapshot');
    return { id, volume, hostname, takenAt };
  }

  /** restic saves what it could read. That would be restored as the newest, and push out whole backups. */
  async #dropPartial(error: unknown): Promise<never> {
    const id = error instanceof ResticFailure && snapshotIn(error.output);
    if (id) {
      await this.#run(['forget', '--quiet', '--', id]).catch(() => {
        throw new Error(`the backup ${id} lacks files: remove it with restic forget. ${messageOf(error)}`);
      });
    }
    throw error;
  }

  /** A folder is never made here: it may be a mount that is missing, and the backups would stay on this disk. */
  async #checkPlace(): Promise<void> {
    const repository = this.#variables.RESTIC_REPOSITORY ?? '';
    if (!isRepository(repository)) throw new Error('the repository is neither a folder nor an S3 store');
    if (repository.startsWith('/') && !(await stat(repository).catch(() => undefined))?.isDirectory())
      throw new Error(`the folder ${repository} does not exist on this node`);
  }

  #run(args: readonly string[], { cwd, input = [], timeoutMs }: RunOptions = {}): Promise<string> {
    const inherited = Object.entries(process.env).filter(([name]) => PASSED_ON.test(name));
    const env = { ...Object.fromEntries(inherited), ...this.#variables };
    // On SIGINT it gives up its lock.
    const child = spawn('restic', ['--no-cache', ...args], {
      cwd,
      env,
      signal: this.signal,
      killSignal: 'SIGINT',
      timeout: timeoutMs,
    });
    let [output, complaints] = ['', ''];
    child.stdout.setEncoding('utf8').on('data', (text: string) => {
      output = (output + text).slice(-MAX_OUTPUT_BYTES);
    });
    child.stderr.setEncoding('utf8').on('data', (text: string) => {
      complaints = (complaints + text).slice(-64 * 1024);
    });
    // If it stops reading, its exit says why.
    child.stdin.on('error', () => {});
    for (const chunk of input) child.stdin.write(chunk);
    child.stdin.end();
    return new Promise((resolve, reject) => {
      child.on('error', (error) =>
        reject(errnoOf(error) === 'ENOENT' ? new Error('restic is not installed on this node') : error),
      );
      child.on('close', (code, signal) => {
        if (code === 0) return resolve(output);
        const how = child.killed ? 'gave no answer in time' : 'failed';
        const why = this.#presentable(complaints) || (signal ?? `exit code ${code}`);
        reject(new ResticFailure(`restic ${args[0]} ${how}: ${why}`, output));
      });
    });
  }

  #presentable(complaints: string): string {
    const { RESTIC_REPOSITORY: _, AWS_DEFAULT_REGION: __, ...secrets } = this.#variables;
    const hidden = Object.values(secrets).reduce(
      (text, secret) => (secret ? text.replaceAll(secret, '***') : text),
      complaints,
    );
    return hidden
      .replace(/\/\/[^/@\s]+@/g, '//***@')
      .trim()
      .split('\n')
      .slice(-4)
      .join(' ')
      .slice(0, 600);
  }
}
