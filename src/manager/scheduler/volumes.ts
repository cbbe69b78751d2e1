// Cluster volumes, as the scheduler and the orchestrator see them.

import { VolumeAccessMode_Sharing as Sharing, type Task } from '../../api/swarmkit.js';
import { recordOf } from '../../model/task-record.js';
import type { View } from '../../model/view.js';
import { isExclusive } from '../../model/volumes.js';
import { chooseVolumes, usesClusterVolumes } from '../volumes/placement.js';
import type { Filter } from './filters.js';

export function volumeFilter(view: View, { spec }: Task): Filter | undefined {
  if (!usesClusterVolumes(spec)) return undefined;
  return {
    headline: (nodes) => `cannot fulfill requested CSI volume mounts on ${nodes}`,
    remedy: 'create or free the volume, or install its plugin on the node',
    dynamic: true,
    refuse({ node }) {
      const choice = chooseVolumes(view, spec, node);
      return typeof choice === 'string' ? choice : undefined;
    },
  };
}

/** Whether a replacement could be kept from the task's volumes for as long as the task runs. */
export function monopolisesVolume(view: View, task: Task): boolean {
  if (recordOf(task).evicted) return true;
  return task.volumes.some(({ id }) => {
    const mode = view.get('volume', id)?.spec?.accessMode;
    return isExclusive(mode) || mode?.sharing === Sharing.NONE || mode?.sharing === Sharing.ONE_WRITER;
  });
}
