// Does what the leader asks of the Engine's named volumes, and sends and receives them.
import { opendir, statfs } from 'node:fs/promises';
import { messageOf, unavailable } from '../../api/errors.js';
import {
  VolumePass_Kind as Kind,
  VolumeOrder_Verb as Verb,
  type VolumeOrder,
  VolumeOrdersDefinition,
  VolumePass,
  VolumeReport,
} from '../../api/starling.js';
import { type Engine, ignoreStatus, path } from '../../engine/client.js';
import { mebibytes } from '../../model/disk-space.js';
import { isVolumeName } from '../../model/local-mounts.js';
import { Mutex } from '../../runtime/mutex.js';
import { childController } from '../../runtime/signals.js';
import { TASK_ID_LABEL } from '../executors/docker/host.js';
import { CALL_TIMEOUT_MS, type Session } from '../session/session.js';
import type { TransferEnd, TransferHandler } from '../transfers/transfers.js';
import { changedSince, type Stamps, stampsOf } from './changed-files.js';
import { receiveFolder, sendFolder, sizeOf, whyNoRsync } from './rsync.js';

const ENGINE_TIMEOUT_MS = 30_000;

interface EngineVolume {
  readonly Driver?: string;
  readonly Mountpoint: string;
  readonly Labels?: Record<string, string> | null;
  readonly Options?: Record<string, string> | null;
}

interface EngineContainer {
  readonly Id: string;
  readonly Names?: string[];
  readonly State?: string;
  readonly Labels?: Record<string, string>;
}

const isExternal = ({ Driver, Options }: EngineVolume): boolean => Driver !== 'local' || Options?.device !== undefined;

async function isEmpty(folder: string): Promise<boolean> {
  const entries = await opendir(folder);
  return entries
    .read()
    .then((entry) => entry === null)
    .finally(() => entries.close());
}

export class LocalVolumes implements TransferHandler {
  /** A receiver whose permit has ended is gone before the next one, or a removal, begins. */
  readonly #writers = new Map<string, Mutex>();
  readonly #measuring = new Mutex();
  /** By volume: its files as they were before a move copied them all. */
  readonly #copied = new Map<string, { readonly moveId: string; readonly stamps: Stamps }>();

  constructor(private readonly engine: Engine) {}

  readonly obey = async ({ channel, signal }: Session): Promise<void> => {
    const client = channel.client(VolumeOrdersDefinition);
    const life = childController(signal);
    try {
      for await (const order of client.listenVolumeOrders({}, { signal: life.signal })) {
        void this.#carryOut(order, life.signal)
          .catch((error: unknown) => ({ error: messageOf(error) }))
          .then((found) => {
            const report = VolumeReport.fromPartial({ ...found, orderId: order.id });
            return client.reportVolumeOrder(report, { signal: life.signal, timeoutMs: 3 * CALL_TIMEOUT_MS });
          })
          // Without the report the leader would wait for ever. Ending the stream tells it.
          .catch((error: unknown) => life.abort(error));
      }
      throw unavailable('the manager ended the stream of volume orders');
    } finally {
      life.abort();
    }
  };

  async send(end: TransferEnd): Promise<string> {
    const { name, kind, moveId } = VolumePass.decode(end.subject);
    const { signal } = end;
    const folder = await this.#folderOf(name, signal);
    if (kind === Kind.LIVE) {
      this.#copied.delete(name);
      const stamps = await stampsOf(folder, signal);
      if ((await sendFolder(folder, kind, end)) === 0 && stamps) this.#copied.set(name, { moveId, stamps });
      return '';
    }
    await this.#checkUnused(name, signal);
    const copied = kind === Kind.VERIFY ? this.#copied.get(name) : undefined;
    // If this comparison finds anything, the next reads every file.
    if (copied) this.#copied.delete(name);
    const only = copied?.moveId === moveId ? await changedSince(folder, copied.stamps, signal) : undefined;
    const differences = await sendFolder(folder, kind, end, only);
    await this.#checkUnused(name, signal);
    return String(differences);
  }

  receive(end: TransferEnd): Promise<void> {
    const { name, kind } = VolumePass.decode(end.subject);
    return this.#writing(name, async () => {
      await this.#checkUnused(name, end.signal);
      await receiveFolder(await this.#folderOf(name, end.signal), kind, end);
    });
  }

  #writing<T>(name: string, work: () => Promise<T>): Promise<T> {
    const mutex = this.#writers.get(name) ?? new Mutex();
    this.#writers.set(name, mutex);
    return mutex.run(work);
  }

  async #carryOut(order: VolumeOrder, signal: AbortSignal): Promise<Partial<VolumeReport>> {
    const { verb, name } = order;
    if (verb === Verb.PREPARE) return this.#writing(name, () => this.#prepare(order, signal));
    if (verb === Verb.REMOVE) return this.#writing(name, () => this.#remove(name, signal)).then(() => ({}));
    const volume = await this.#inspect(name, signal);
    if (!volume) return {};
    const found = { exists: true, external: isExternal(volume) };
    if (found.external) return found;
    if (verb === Verb.INSPECT) {
      const obstacle = (await whyNoRsync()) ?? (await this.#whyInUse(name, signal, { exceptByTasks: true }));
      const empty = await isEmpty(volume.Mountpoint).catch(() => false);
      return { ...found, labels: volume.Labels ?? {}, obstacle, empty };
    }
    return { ...found, bytes: await this.#measuring.run(() => sizeOf(volume.Mountpoint, signal)) };
  }

  async #prepare({ name, labels, replace, bytes }: VolumeOrder, signal: AbortSignal): Promise<Partial<VolumeReport>> {
    const obstacle = await whyNoRsync();
    if (obstacle) throw new Error(obstacle);
    if (!(await this.#inspect(name, signal))) {
      const body = { Name: name, Driver: 'local', Labels: labels };
      await this.engine.json('POST', '/volumes/create', { body, signal, timeoutMs: ENGINE_TIMEOUT_MS });
    }
    await this.#checkUnused(name, signal);
    const folder = await this.#folderOf(name, signal);
    if (!replace && !(await isEmpty(folder))) {
      throw new Error(
        `a volume ${name} that the cluster has no record of holds data there: remove it with docker volume rm`,
      );
    }
    // A copy that filled the disk would stay, and harm the tasks that run here.
    const needed = Math.max(0, bytes - (replace ? ((await sizeOf(folder, signal)) ?? 0) : 0));
    const { bavail, bsize } = await statfs(folder);
    if (needed <= bavail * bsize) return { bytes: needed };
    throw new Error(`volume ${name} needs ${mebibytes(needed)} there, and ${mebibytes(bavail * bsize)} are free`);
  }

  /** The Engine keeps a volume for as long as any container names it, so those of ended tasks go first. */
  async #remove(name: string, signal: AbortSignal): Promise<void> {
    await this.#checkUnused(name, signal);
    for (const { Id, Labels } of await this.#containersOf(name, signal)) {
      if (!Labels?.[TASK_ID_LABEL]) continue;
      await this.engine
        .json('DELETE', path`/containers/${Id}`, { query: { v: true }, signal })
        .catch(ignoreStatus(404));
    }
    await this.engine.json('DELETE', path`/volumes/${name}`, { signal }).catch(ignoreStatus(404));
  }

  #inspect(name: string, signal: AbortSignal): Promise<EngineVolume | undefined> {
    if (!isVolumeName(name)) throw new Error(`${JSON.stringify(name)} is not a volume's name`);
    const request = { signal, timeoutMs: ENGINE_TIMEOUT_MS };
    return this.engine.json<EngineVolume>('GET', path`/volumes/${name}`, request).catch(ignoreStatus(404));
  }

  async #folderOf(name: string, signal: AbortSignal): Promise<string> {
    if (!('socketPath' in this.engine.endpoint))
      throw new Error('the Engine is reached over TCP, so its files are not');
    const volume = await this.#inspect(name, signal);
    if (!volume) throw new Error(`there is no volume ${name}`);
    if (isExternal(volume)) throw new Error(`volume ${name} stands for storage elsewhere`);
    return volume.Mountpoint;
  }

  #containersOf(name: string, signal: AbortSignal): Promise<EngineContainer[]> {
    const query = { all: true, filters: { volume: [name] } };
    return this.engine.json('GET', '/containers/json', { query, signal, timeoutMs: ENGINE_TIMEOUT_MS });
  }

  /** The leader knows only of tasks, and not of what `docker run` has started. */
  async #whyInUse(name: string, signal: AbortSignal, { exceptByTasks = false } = {}): Promise<string | undefined> {
    const user = (await this.#containersOf(name, signal))
      .filter(({ Labels }) => !(exceptByTasks && Labels?.[TASK_ID_LABEL]))
      .find(({ State = '' }) => ['running', 'paused', 'restarting'].includes(State));
    return user && `the container ${user.Names?.[0]?.slice(1) ?? user.Id} is using volume ${name}`;
  }

  async #checkUnused(name: string, signal: AbortSignal): Promise<void> {
    const obstacle = await this.#whyInUse(name, signal);
    if (obstacle) throw new Error(obstacle);
  }
}
