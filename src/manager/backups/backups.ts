// Backups by hand and on a schedule. The nodes run restic, and only its results come back here.
import { type Binding, bind } from '../../api/calls.js';
import { notFound } from '../../api/errors.js';
import { type BackupEntry, BackupsDefinition, type CreateBackupRequest } from '../../api/starling.js';
import { CLUSTER, storeFor } from '../../model/backups.js';
import { ensure, shown } from '../../model/checks.js';
import { isLost } from '../../model/tasks.js';
import type { Term } from '../../store/term.js';
import { BackupJobs } from './jobs.js';
import { restoreVolume } from './restore.js';
import { startSchedule } from './schedule.js';
import { type Source, servicesUsing, sourcesOf, sourcesOfVolume } from './sources.js';

function checkName(volume: string): void {
  ensure(/^[a-z0-9][\w.-]{0,199}$/i.test(volume), `${shown(volume)} is not the name of a volume`);
}

export function startBackups(term: Term): Binding[] {
  const { head } = term;
  const view = term.store.committed;
  const jobs = new BackupJobs(term);
  startSchedule(term, jobs);

  function backUpVolume({ volume, nodeId, store }: CreateBackupRequest): Promise<BackupEntry[]> {
    checkName(volume);
    const [service] = servicesUsing(view, volume);
    const sources = (): Source[] => {
      const known = sourcesOfVolume(view, volume, service);
      if (nodeId) return [known.find((source) => source.nodeId === nodeId) ?? { nodeId, volumes: [volume] }];
      if (known.length === 0) throw notFound(`no task has used a local volume ${volume}: say with --node where it is`);
      return known;
    };
    // Only what the schedule would have made can stand in for it.
    const scheduled = service && !nodeId && !store ? sourcesOf(view, service) : [];
    if (!service || !scheduled.some(({ volumes }) => volumes.includes(volume)))
      return jobs.backUp(service, sources, store);
    return jobs.recording(service.id, () => jobs.backUp(service, () => sourcesOf(view, service)));
  }

  const service = bind(BackupsDefinition, {
    async createBackup(request) {
      await head.barrier();
      if (request.volume) return { backups: await backUpVolume(request) };
      const work = (): Promise<BackupEntry[]> => jobs.backUpCluster(request.store);
      return { backups: await (request.store ? work() : jobs.recording(CLUSTER, work)) };
    },

    async listBackups({ volume, store: storeName }) {
      await head.barrier();
      if (volume) checkName(volume);
      const [user] = volume ? servicesUsing(view, volume) : [];
      const store = storeFor(view, storeName, user?.spec?.annotations);
      // A folder may be on the volume's node alone.
      const holder = (volume ? sourcesOfVolume(view, volume, user) : []).find(
        ({ nodeId }) => !isLost(view.get('node', nodeId)),
      );
      const { backups } = await jobs.relay.ask(holder?.nodeId ?? term.nodeId, store, { listVolume: volume });
      return { backups };
    },

    async restoreVolume(request) {
      await head.barrier();
      checkName(request.volume);
      if (request.fromVolume) checkName(request.fromVolume);
      return restoreVolume(term, jobs, request);
    },
  });
  return [jobs.relay.binding, service];
}
