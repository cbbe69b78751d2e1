// The directory on disk, from which a swarmd that finds no leader mends its rules and serves names.
import { mkdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { errnoOf, messageOf } from '../../api/errors.js';
import { EndpointsMessage } from '../../api/starling.js';
import { encode } from '../../api/wire.js';
import { systemDisk, writeAtomically } from '../../runtime/disk.js';
import type { Runtime } from '../../runtime/runtime.js';
import { sleep } from '../../runtime/waiting.js';
import type { Directory } from './directory.js';
import { Reconciler } from './reconciler.js';

const FORMAT = 1;
/** A burst of changes is written twice: at its start, and after its end. */
const PAUSE_MS = 500;

export interface SavedPaths {
  readonly directory: string;
  /** Under /run, so that the keys reach no disk. */
  readonly keys: string;
}

/** A line of JSON that names the format and the node, and then an EndpointsMessage. */
export class SavedDirectory {
  readonly #saving: Reconciler;
  #dirty = false;
  #savedKeys: string | undefined;
  #savedAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly runtime: Runtime,
    private readonly signal: AbortSignal,
    private readonly nodeId: string,
    private readonly directory: Directory,
    private readonly paths: SavedPaths,
  ) {
    this.#saving = new Reconciler(runtime, signal, `write ${paths.directory}`, async () => {
      const left = this.#savedAt + PAUSE_MS - runtime.clock.monotonic();
      if (left > 0) await sleep(runtime.clock, left, signal);
      await this.#write();
    });
  }

  /** Undefined if there is none that this node can use. The leader then tells it all again. */
  async load(): Promise<EndpointsMessage | undefined> {
    try {
      const bytes = await readFile(this.paths.directory);
      const end = bytes.indexOf('\n');
      const { format, nodeId } = JSON.parse(bytes.toString('utf8', 0, end)) as { format: number; nodeId: string };
      if (format !== FORMAT) throw new Error(`it has format ${format}, and this swarmd reads ${FORMAT}`);
      if (nodeId !== this.nodeId) return undefined;
      const keys = (await readFile(this.paths.keys, 'utf8').catch(() => '')).split('\n').filter(Boolean);
      const probeKeys = keys.map((key) => Buffer.from(key, 'base64'));
      return { ...EndpointsMessage.decode(bytes.subarray(end + 1)), probeKeys };
    } catch (error) {
      if (errnoOf(error) !== 'ENOENT') this.runtime.log.warn(`ignoring ${this.paths.directory}: ${messageOf(error)}`);
      return undefined;
    }
  }

  save(): void {
    this.#dirty = true;
    if (!this.signal.aborted) void this.#saving.request();
  }

  /** Call it once the signal has aborted. */
  async flush(): Promise<void> {
    await this.#saving.idle();
    await this.#write().catch((error: unknown) => {
      this.runtime.log.warn(`cannot write ${this.paths.directory}: ${messageOf(error)}`);
    });
  }

  async #writeKeys(keys: string): Promise<void> {
    const path = this.paths.keys;
    if (keys === this.#savedKeys) return;
    await mkdir(dirname(path), { recursive: true, mode: 0o700 });
    await writeFile(`${path}.tmp`, keys, { mode: 0o600 });
    await rename(`${path}.tmp`, path);
    this.#savedKeys = keys;
  }

  async #write(): Promise<void> {
    if (!this.#dirty) return;
    this.#dirty = false;
    this.#savedAt = this.runtime.clock.monotonic();
    const { directory, paths, nodeId } = this;
    try {
      if (directory.overlays.size === 0) {
        this.#savedKeys = undefined;
        await Promise.all([paths.directory, paths.keys].map((path) => rm(path, { force: true })));
        return;
      }
      const head = Buffer.from(`${JSON.stringify({ format: FORMAT, nodeId })}\n`);
      const body = encode(EndpointsMessage, { ...directory.whole(), probeKeys: [] });
      await this.#writeKeys(directory.probeKeys.map((key) => key.toString('base64')).join('\n'));
      await writeAtomically(systemDisk, paths.directory, Buffer.concat([head, body]));
    } catch (error) {
      this.#dirty = true;
      // On a full disk, none is better than one that grows ever older.
      await rm(paths.directory, { force: true }).catch(() => {});
      throw error;
    }
  }
}
