// Decides where each volume should be published. A node's entry stays until both it and the driver have let go,
// and an exclusive volume never has two entries: that is what keeps it off two nodes, whoever leads.
import {
  type Task,
  TaskState,
  type Volume,
  type VolumePublishStatus,
  VolumePublishStatus_State,
  VolumeSpec_VolumeAvailability,
} from '../../api/swarmkit.js';
import { hasEnded, isWanted } from '../../model/tasks.js';
import type { View } from '../../model/view.js';
import { CSI_NODE_ID, csiInfoOf, driverOf, isExclusive } from '../../model/volumes.js';
import type { Change, Head, Stage } from '../../store/view.js';
import { usersOf } from './placement.js';

const { PENDING_PUBLISH, PUBLISHED, PENDING_NODE_UNPUBLISH, PENDING_UNPUBLISH } = VolumePublishStatus_State;

/** Gives the same entries where nothing has to change. */
export function nextPublications(view: View, volume: Volume): VolumePublishStatus[] {
  const wanted = new Set(usersOf(view, volume.id).map(({ nodeId }) => nodeId));
  const next = volume.publishStatus.map((status) => {
    const state = nextState(status, wanted.delete(status.nodeId), view.get('node', status.nodeId) !== undefined);
    return state === status.state ? status : { ...status, state, message: '' };
  });
  for (const nodeId of volume.volumeInfo && !volume.pendingDelete ? wanted : []) {
    const plugin = csiInfoOf(view.get('node', nodeId), driverOf(volume));
    if (!plugin || (isExclusive(volume.spec?.accessMode) && next.length > 0)) continue;
    next.push({ nodeId, state: PENDING_PUBLISH, publishContext: { [CSI_NODE_ID]: plugin.nodeId }, message: '' });
  }
  return next;
}

/** Removing a node is the operator's word that it no longer writes. Being down is not. */
function nextState({ state }: VolumePublishStatus, isWanted: boolean, nodeExists: boolean): VolumePublishStatus_State {
  if (!nodeExists) return PENDING_UNPUBLISH;
  if (isWanted) return state;
  return state === PUBLISHED ? PENDING_NODE_UNPUBLISH : state === PENDING_PUBLISH ? PENDING_UNPUBLISH : state;
}

const holds = (task: Task | undefined): boolean => task !== undefined && task.volumes.length > 0 && !hasEnded(task);

export class PublicationPlanner implements Stage {
  readonly name = 'volumes';
  readonly #dirty: Set<string>;

  constructor(private readonly head: Head) {
    this.#dirty = new Set(head.all('volume').map(({ id }) => id));
  }

  changed({ kind, id, before, after }: Change): void {
    if (kind === 'volume') {
      this.#dirty.add(id);
    } else if (kind === 'task' && holds(before) !== holds(after)) {
      for (const volume of [...(before?.volumes ?? []), ...(after?.volumes ?? [])]) this.#dirty.add(volume.id);
    } else if (kind === 'node' && before?.description !== after?.description && this.head.count('volume') > 0) {
      const reserved = this.head.find('task', 'node', id).flatMap(({ volumes }) => volumes);
      for (const volume of [...this.head.find('volume', 'node', id), ...reserved]) this.#dirty.add(volume.id);
    }
  }

  step(): boolean {
    const { head } = this;
    const [id] = this.#dirty;
    if (id === undefined) return false;
    this.#dirty.delete(id);
    const volume = head.get('volume', id);
    // A task is asked to stop, and holds the volume until it has. Marking it as ended would free the volume too soon.
    if (!volume || volume.spec?.availability === VolumeSpec_VolumeAvailability.DRAIN) {
      for (const task of usersOf(head, id).filter(isWanted)) {
        head.write((tx) => tx.update('task', { ...task, desiredState: TaskState.SHUTDOWN }));
      }
    }
    const publishStatus = volume ? nextPublications(head, volume) : [];
    if (volume && publishStatus.some((status, i) => status !== volume.publishStatus[i])) {
      head.write((tx) => tx.update('volume', { ...volume, publishStatus }));
    }
    return true;
  }
}
