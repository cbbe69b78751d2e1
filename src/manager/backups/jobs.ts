// Makes backups, and records how those with a schedule went.
import { failedPrecondition, messageOf } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import type { BackupEntry, BackupOrder, BackupReport } from '../../api/starling.js';
import type { Service } from '../../api/swarmkit.js';
import { toTimestamp } from '../../api/time.js';
import { annotationsOf, BACKUPS, type BackupStore, backupStatus, CLUSTER, storeFor } from '../../model/backups.js';
import { labelFor, policyOf } from '../../model/labels.js';
import { Mutex } from '../../runtime/mutex.js';
import type { Term } from '../../store/term.js';
import { BackupRelay } from './relay.js';
import { type Source, sourcesOf, startedAwayFromData } from './sources.js';

export class BackupJobs {
  readonly relay: BackupRelay;
  /** By repository. restic fails where another holds its lock, and does not wait. */
  readonly #turns = new Map<string, Mutex>();

  constructor(private readonly term: Term) {
    this.relay = new BackupRelay(term);
  }

  inTurn<T>({ environment }: BackupStore, work: () => Promise<T>): Promise<T> {
    const repository = environment.RESTIC_REPOSITORY ?? '';
    const turns = this.#turns.get(repository) ?? new Mutex();
    this.#turns.set(repository, turns);
    return turns.run(work);
  }

  async backUpCluster(storeName = ''): Promise<BackupEntry[]> {
    const view = this.term.store.committed;
    const annotations = annotationsOf(view, CLUSTER);
    const store = storeFor(view, storeName, annotations);
    const { clusterKey } = store;
    if (!clusterKey) {
      throw failedPrecondition(
        `the secret ${store.name} needs SWARM_BACKUP_KEY, with a key that swarmctl cluster backup printed`,
      );
    }
    const order = { clusterKey, keep: storeName ? undefined : policyOf(annotations).backupKeep };
    return (await this.inTurn(store, () => this.relay.ask(this.term.nodeId, store, order))).backups;
  }

  /** Tries every source, and then rejects if any has failed. */
  async backUp(service: Service | undefined, sources: () => readonly Source[], storeName = ''): Promise<BackupEntry[]> {
    const annotations = service?.spec?.annotations;
    const { backupBefore: before = '', backupKeep: keep } = policyOf(annotations);
    const store = storeFor(this.term.store.committed, storeName, annotations);
    const ask = async (source: Source): Promise<BackupReport> => {
      const { nodeId, volumes, task } = source;
      // The retention is for the labels' own store, and a doubtful copy must push out no good backup.
      const thins = !storeName && !startedAwayFromData(this.term.store.committed, source);
      const containerId = task?.status?.container?.containerId ?? '';
      const order: Partial<BackupOrder> = {
        keep: thins ? keep : undefined,
        volumes: { names: [...volumes], before: task ? before : '', containerId },
      };
      return this.relay.ask(nodeId, store, order);
    };
    return this.inTurn(store, async () => {
      const made: BackupEntry[] = [];
      const errors: string[] = [];
      for (const source of sources()) {
        await ask(source).then(
          ({ backups }) => made.push(...backups),
          (error) => errors.push(messageOf(error)),
        );
      }
      if (errors.length > 0) throw failedPrecondition(errors.slice(0, 3).join('; '));
      return made;
    });
  }

  backUpService(service: Service): Promise<BackupEntry[]> {
    const view = this.term.store.committed;
    return this.backUp(service, () => {
      const sources = sourcesOf(view, service);
      const chosen = policyOf(service.spec?.annotations).backupVolumes;
      if (sources.length === 0) {
        const which = chosen ? `a local volume of ${labelFor('backupVolumes')}` : 'a named local volume';
        throw failedPrecondition(`no task of ${nameOf(service)} runs with ${which}`);
      }
      const doubtful = sources.map((source) => startedAwayFromData(view, source)).find(Boolean);
      if (doubtful) throw failedPrecondition(`a task has started on an empty or older copy of the volume ${doubtful}`);
      return sources;
    });
  }

  /** Passes the outcome on, once it is in the subject's record. */
  async recording<T>(subject: string, work: () => Promise<T>): Promise<T> {
    const { head, runtime } = this.term;
    const started = toTimestamp(runtime.clock.now());
    try {
      const result = await work();
      await head.transact((tx) => {
        if (BACKUPS.get(tx, subject))
          BACKUPS.put(tx, runtime.random, subject, backupStatus({ since: started, lastSuccess: started }));
      });
      return result;
    } catch (error) {
      head.signal.throwIfAborted();
      await head.transact((tx) => {
        const before = BACKUPS.get(tx, subject);
        if (before)
          BACKUPS.put(tx, runtime.random, subject, {
            ...before,
            error: messageOf(error),
            failedAt: toTimestamp(tx.now),
          });
      });
      throw error;
    }
  }
}
