// Fills a node's volume from a backup, and makes that copy the one that counts.
import { failedPrecondition, invalidArgument, notFound } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import type { BackupEntry, RestoreVolumeRequest, RestoreVolumeResponse } from '../../api/starling.js';
import { toTimestamp } from '../../api/time.js';
import { BACKUPS, storeFor } from '../../model/backups.js';
import { activeMove, localVolume, markNewest, newestCopies } from '../../model/local-volumes.js';
import { hostnameOf } from '../../model/nodes.js';
import { isLost } from '../../model/tasks.js';
import type { View } from '../../model/view.js';
import type { Term } from '../../store/term.js';
import type { BackupJobs } from './jobs.js';
import { servicesUsing, tasksUsing } from './sources.js';

/** Tasks on several nodes each have data of their own under this name. */
const isPerNode = (view: View, volume: string): boolean => newestCopies(localVolume(view, volume)).length > 1;

function checkUnused(view: View, volume: string, nodeId: string): void {
  if (activeMove(localVolume(view, volume)))
    throw failedPrecondition(`the volume ${volume} is being moved: wait for that`);
  const task = tasksUsing(view, volume).find((each) => each.nodeId === nodeId || !isPerNode(view, volume));
  if (!task) return;
  const service = view.get('service', task.serviceId);
  const name = service ? nameOf(service) : task.serviceId;
  throw failedPrecondition(
    `the volume ${volume} is in use by ${name}: scale that to 0 first, or restore into another volume with --from`,
  );
}

function homeOf(view: View, volume: string): string {
  const copies = newestCopies(localVolume(view, volume));
  const home = copies.length === 1 ? view.get('node', copies[0]?.nodeId ?? '') : undefined;
  if (!home || isLost(home)) throw invalidArgument(`say with --node where to restore the volume ${volume}`);
  return home.id;
}

function choose(
  backups: readonly BackupEntry[],
  volume: string,
  id: string,
  hostname: string | undefined,
): BackupEntry {
  const found = backups.filter((each) => (id ? each.id.startsWith(id) : !hostname || each.hostname === hostname));
  const newest = found.at(-1);
  const which = id ? ` with the ID ${id}` : hostname ? ` from ${hostname}` : '';
  if (!newest) throw notFound(`the volume ${volume} has no backup${which}: see swarmctl volume backups`);
  if (id && found.length > 1) throw invalidArgument(`${found.length} backups start with ${id}: give more of the ID`);
  return newest;
}

export async function restoreVolume(
  { store: { committed: view }, head, runtime }: Term,
  jobs: BackupJobs,
  request: RestoreVolumeRequest,
): Promise<RestoreVolumeResponse> {
  const { volume, backupId } = request;
  const from = request.fromVolume || volume;
  const nodeId = request.nodeId || homeOf(view, volume);
  const node = view.get('node', nodeId);
  if (!node) throw notFound(`node ${nodeId} not found`);
  const store = storeFor(view, request.store, servicesUsing(view, from)[0]?.spec?.annotations);
  checkUnused(view, volume, nodeId);
  return jobs.inTurn(store, async () => {
    const { backups } = await jobs.relay.ask(nodeId, store, { listVolume: from });
    const backup = choose(backups, from, backupId, isPerNode(view, from) ? hostnameOf(node) : undefined);
    checkUnused(view, volume, nodeId);
    const { keptAs } = await jobs.relay.ask(nodeId, store, { restore: { volume, backup } });
    await head.transact((tx) => {
      markNewest(
        tx,
        runtime.random,
        { name: volume, nodeId, replaced: isPerNode(tx, volume) ? [] : undefined },
        tx.now,
      );
      for (const { id } of servicesUsing(tx, volume)) {
        const status = BACKUPS.get(tx, id);
        if (status?.held)
          BACKUPS.put(tx, runtime.random, id, { ...status, held: false, error: '', since: toTimestamp(tx.now) });
      }
    });
    return { backup, keptAs };
  });
}
