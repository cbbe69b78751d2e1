import {
  type UpdateVolumeStatusRequest_VolumeStatusUpdate as Report,
  VolumePublishStatus_State,
} from '../api/swarmkit.js';
import { publicationOn } from '../model/volumes.js';
import type { Term } from '../store/term.js';

const { PENDING_NODE_UNPUBLISH, PENDING_UNPUBLISH } = VolumePublishStatus_State;

/** A node's word that it has let go of a volume counts only if it was asked to. */
export async function storeVolumeStatuses(
  { head, store }: Term,
  nodeId: string,
  reports: readonly Report[],
): Promise<void> {
  const released = new Set(reports.filter(({ unpublished }) => unpublished).map(({ id }) => id));
  const own = store.committed.find('volume', 'node', nodeId).filter(({ id }) => released.has(id));
  const writes = own.map(({ id }) =>
    head.transact((tx) => {
      const volume = tx.get('volume', id);
      const status = publicationOn(volume, nodeId);
      if (!volume || status?.state !== PENDING_NODE_UNPUBLISH) return;
      const publishStatus = volume.publishStatus.map((each) =>
        each === status ? { ...each, state: PENDING_UNPUBLISH } : each,
      );
      tx.update('volume', { ...volume, publishStatus });
    }),
  );
  await Promise.all(writes);
}
