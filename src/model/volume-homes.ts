// Where a task's data is, and whether the task must run there.
import { type LocalVolume, VolumeMove_Phase as Phase, type VolumeCopy, type VolumeUser } from '../api/starling.js';
import type { Service, Task } from '../api/swarmkit.js';
import { type LocalMount, localMountsOf, volumePolicyOf } from './local-mounts.js';
import { activeMove, counts, localVolume, newestCopies } from './local-volumes.js';
import { isGlobal } from './tasks.js';
import type { View } from './view.js';

/** A slot's place in a volume's record. */
export interface Claim {
  readonly copy: VolumeCopy;
  readonly user: VolumeUser;
}

export const serviceNameOf = (task: Task): string => task.serviceAnnotations?.name ?? '';

/** A task of a global service has no slot, and stands for its node. */
export function claimOf(volume: LocalVolume | undefined, task: Task, global = false): Claim | undefined {
  const service = serviceNameOf(task);
  for (const copy of volume?.copies ?? []) {
    if (global && copy.nodeId !== task.nodeId) continue;
    const user = copy.users.find((u) => u.service === service && u.slot === task.slot && u.global === global);
    if (user) return { copy, user };
  }
  return undefined;
}

/**
 * The copies that are the task's data: its slot's own, or for a new slot those that other services use. Replicas
 * that write each get a copy of their own, as in Swarm.
 */
export function homesOf(volume: LocalVolume | undefined, task: Task, { readonly }: LocalMount): VolumeCopy[] {
  if (!volume || volume.external) return [];
  const claim = claimOf(volume, task);
  if (claim) return counts(claim.copy) ? [claim.copy] : [];
  const service = serviceNameOf(task);
  return newestCopies(volume).filter(
    ({ users }) => !users.some((user) => user.global || (user.service === service && !readonly)),
  );
}

/** A global service's tasks never change nodes, so there is nothing to hold them to. */
export function isSticky(view: View, { spec }: Pick<Service, 'spec'>): boolean {
  return !isGlobal(spec) && volumePolicyOf(view, spec) === 'sticky';
}

/** Whether the task may leave its node only with its data. */
export function isPinned(view: View, service: Service, task: Task): boolean {
  const mounts = localMountsOf(task);
  return mounts.length > 0 && isSticky(view, service) && mounts.some(({ name }) => !localVolume(view, name)?.external);
}

/** A replacement that started first would be a second writer of the same files. */
export function writesPinnedVolume(view: View, service: Service, task: Task): boolean {
  const written = localMountsOf(task).filter(({ readonly }) => !readonly);
  return written.some(({ name }) => !localVolume(view, name)?.external) && isSticky(view, service);
}

/** From the moment that a move stops the tasks until it ends, nothing may write either copy. */
export const isFrozen = (volume: LocalVolume | undefined): boolean =>
  (activeMove(volume)?.phase ?? 0) >= Phase.STOPPING;

export const mountsVolume = (task: Task, names: readonly string[]): boolean =>
  localMountsOf(task).some(({ name }) => names.includes(name));

export function hostOf(view: View, nodeId: string, volume?: LocalVolume): string {
  const known = volume?.copies.find((copy) => copy.nodeId === nodeId)?.hostname;
  return view.get('node', nodeId)?.description?.hostname || known || nodeId;
}

export const userName = ({ service, slot, global }: VolumeUser): string => (global ? service : `${service}.${slot}`);
