// The Engine ignores the options of a mount whose volume exists. This applies them where that is safe, or says so.
import { createHash } from 'node:crypto';
import { own } from '../../api/objects.js';
import { type IgnoredOptions, NodeDiskDefinition } from '../../api/starling.js';
import { type ContainerSpec, type Mount, Mount_Type } from '../../api/swarmkit.js';
import { type Engine, ignoreStatus, path } from '../../engine/client.js';
import type { Logger } from '../../runtime/logger.js';
import { Wakeup } from '../../runtime/waiting.js';
import { CALL_TIMEOUT_MS, type SessionWork } from '../session/session.js';

const MAX_UNSENT = 1000;

interface Existing {
  readonly Driver?: string;
  readonly Options?: Readonly<Record<string, string>> | null;
}

const driverName = (name: string | undefined): string => (name || 'local').replace(/:latest$/, '');

export class VolumeOptions {
  readonly #unsent: IgnoredOptions[] = [];
  #wakeup = new Wakeup();

  constructor(
    private readonly engine: Engine,
    private readonly log: Logger,
  ) {}

  /** The spec to make the task's container from. */
  async apply(taskId: string, spec: ContainerSpec, signal: AbortSignal): Promise<ContainerSpec> {
    return { ...spec, mounts: await Promise.all(spec.mounts.map((mount) => this.#applyTo(taskId, mount, signal))) };
  }

  readonly report: SessionWork = async ({ channel, signal }) => {
    const wakeup = new Wakeup();
    this.#wakeup = wakeup;
    while (!signal.aborted) {
      const [next] = this.#unsent;
      if (!next) {
        await wakeup.wait(signal);
        continue;
      }
      await channel.client(NodeDiskDefinition).reportIgnoredOptions(next, { signal, timeoutMs: CALL_TIMEOUT_MS });
      if (this.#unsent[0] === next) this.#unsent.shift();
    }
  };

  async #applyTo(taskId: string, mount: Mount, signal: AbortSignal): Promise<Mount> {
    const { name: driver, options: wanted = {} } = mount.volumeOptions?.driverConfig ?? {};
    const asksForOptions = Object.keys(wanted).length > 0;
    // A mount that asks for nothing takes the volume as it is.
    if (mount.type !== Mount_Type.VOLUME || !mount.source || (!asksForOptions && driverName(driver) === 'local'))
      return mount;
    const found = await this.engine
      .json<Existing>('GET', path`/volumes/${mount.source}`, { signal })
      .catch(ignoreStatus(404, 500));
    if (!found) return mount;
    const had = found.Options ?? {};
    const sameDriver = driverName(found.Driver) === driverName(driver);
    const isLocal = sameDriver && driverName(driver) === 'local';
    // A plugin may add options of its own.
    const keys = [...new Set([...Object.keys(wanted), ...(isLocal ? Object.keys(had) : [])])].sort();
    const names = sameDriver ? keys.filter((key) => own(had, key) !== own(wanted, key)) : ['driver'];
    if (names.length === 0) return mount;

    // Such a volume only points to its data. The old one cannot be removed while any container names it, even one that
    // has ended, so the new options get a volume beside it, and a rollback finds the old one as it was.
    if (isLocal && had.device && wanted.device) {
      const hash = createHash('sha256').update(JSON.stringify(keys.map((key) => [key, own(wanted, key)])));
      return { ...mount, source: `${mount.source}.opts-${hash.digest('hex').slice(0, 8)}` };
    }
    this.log.warn({ task: taskId, volume: mount.source, names }, 'the volume exists, and keeps its old settings');
    if (this.#unsent.push({ taskId, volume: mount.source, names }) > MAX_UNSENT) this.#unsent.shift();
    this.#wakeup.wake();
    return mount;
  }
}
