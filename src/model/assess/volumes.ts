// What is wrong with a service's data, although its tasks may run.
import {
  type LocalVolume,
  VolumeMove_Phase as Phase,
  VolumeUser_Start as Start,
  type VolumeUser,
} from '../../api/starling.js';
import { NodeSpec_Availability, type Task } from '../../api/swarmkit.js';
import { localMountsOf, STICKY_LABEL } from '../local-mounts.js';
import { localVolume } from '../local-volumes.js';
import type { View } from '../view.js';
import { type Claim, claimOf, hostOf, userName } from '../volume-homes.js';

export interface VolumeWarning {
  readonly cause: string;
  readonly remedy: string;
}

const STARTS: Readonly<Record<Start, string>> = {
  [Start.ON_ITS_DATA]: '',
  [Start.ON_EMPTY]: 'an empty copy',
  [Start.ON_OLDER]: 'an older copy',
  [Start.ON_OTHERS]: "another task's copy",
};

/** `host` names a node. */
export function strayText(volume: string, nodeId: string, user: VolumeUser, host: (id: string) => string): string {
  const where = `${STARTS[user.start]} of volume ${volume} on ${host(nodeId)}`;
  return `${userName(user)} started on ${where}: its data was left on ${host(user.leftNodeId)}`;
}

export const missingText = (volume: string, host: string): string =>
  `volume ${volume} went missing on ${host}, with the data that it held`;

function warningOf(view: View, volume: LocalVolume, { copy, user }: Claim, task: Task): VolumeWarning | undefined {
  const { name, move } = volume;
  const host = (id: string): string => hostOf(view, id, volume);
  const use = (id: string): string => `swarmctl volume use ${name} --on ${host(id)}`;
  // A task that waits says so itself.
  if (copy.missing && task.nodeId) {
    return {
      cause: missingText(name, host(copy.nodeId)),
      remedy: `restore it, or carry on with ${use(copy.nodeId)}. With the label ${STICKY_LABEL} a task waits instead`,
    };
  }
  if (user.start !== Start.ON_ITS_DATA) {
    return {
      cause: strayText(name, copy.nodeId, user, host),
      remedy: `go back with ${use(user.leftNodeId)}, or carry on with ${use(copy.nodeId)}. The label ${STICKY_LABEL} prevents this`,
    };
  }
  const drained = view.get('node', copy.nodeId)?.spec?.availability === NodeSpec_Availability.DRAIN;
  if (!drained || move?.phase !== Phase.FAILED || move.fromNodeId !== copy.nodeId) return undefined;
  return {
    cause: `volume ${name} cannot leave the drained node ${host(copy.nodeId)}: ${move.error}`,
    remedy: `fix that, or give up its data with swarmctl volume release ${name}`,
  };
}

/** The order is the same on every manager. */
export function volumeWarnings(view: View, slots: readonly { readonly task: Task }[]): VolumeWarning[] {
  const warnings = new Map<string, VolumeWarning>();
  for (const { task } of slots) {
    for (const { name } of localMountsOf(task)) {
      const volume = localVolume(view, name);
      const claim = volume && !volume.external ? claimOf(volume, task) : undefined;
      const warning = volume && claim && warningOf(view, volume, claim, task);
      if (warning) warnings.set(warning.cause, warning);
    }
  }
  return [...warnings.values()].sort((a, b) => (a.cause < b.cause ? -1 : 1));
}
