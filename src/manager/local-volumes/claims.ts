// Keeps the record of each volume in step with the tasks that mount it.
import {
  type LocalVolume,
  VolumeUser_Start as Start,
  VolumeCopy_State as State,
  VolumeUser,
} from '../../api/starling.js';
import { type Service, type Task, TaskState } from '../../api/swarmkit.js';
import { MAX_VOLUME_USERS } from '../../model/limits.js';
import { type LocalMount, localMountsOf, volumePolicyOf } from '../../model/local-mounts.js';
import {
  copyOn,
  counts,
  inState,
  localVolume,
  newCopy,
  newLocalVolume,
  reconciled,
  saveLocalVolume,
  withCopy,
} from '../../model/local-volumes.js';
import { bornAt, oldestFirst, recordOf } from '../../model/task-record.js';
import { hasEnded, isGlobal, isWanted, occupiesNode, stateOf } from '../../model/tasks.js';
import type { View } from '../../model/view.js';
import { type Claim, claimOf, homesOf, isPinned, isSticky, serviceNameOf } from '../../model/volume-homes.js';
import type { Random } from '../../runtime/random.js';
import type { Transaction } from '../../store/view.js';

export const isFull = ({ copies }: LocalVolume): boolean =>
  copies.reduce((sum, { users }) => sum + Math.max(1, users.length), 0) >= MAX_VOLUME_USERS;

function hasStarted(task: Task): boolean {
  const state = stateOf(task);
  return state >= TaskState.STARTING && ![TaskState.REJECTED, TaskState.SHUTDOWN, TaskState.ORPHANED].includes(state);
}

function without(volume: LocalVolume, { copy, user }: Claim, now: number): LocalVolume {
  const rest = { ...copy, users: copy.users.filter((each) => each !== user) };
  if (rest.users.length > 0) return withCopy(volume, rest);
  if (!copy.written) return { ...volume, copies: volume.copies.filter((each) => each !== copy) };
  return withCopy(volume, counts(copy) ? inState(rest, State.LEFT_BEHIND, now) : rest);
}

/** The volume once the task is known to use the copy on its node. */
function claimed(view: View, volume: LocalVolume, task: Task, mount: LocalMount, global: boolean, now: number) {
  const claim = claimOf(volume, task, global);
  const here = copyOn(volume, task.nodeId);
  const homes = global ? [] : claim ? [claim.copy] : homesOf(volume, task, mount);
  const left = here && homes.includes(here) ? undefined : homes.find(({ written }) => written);
  // A missing copy that no longer counted begins afresh.
  const afresh = here?.missing && !counts(here);
  const start = !here || afresh ? Start.ON_EMPTY : counts(here) ? Start.ON_OTHERS : Start.ON_OLDER;
  const user: VolumeUser = {
    ...(claim?.user ?? VolumeUser.fromPartial({ service: serviceNameOf(task), slot: task.slot, global })),
    ...(left && { start, leftNodeId: left.nodeId }),
    taskId: task.id,
    born: bornAt(task),
  };
  const copy = here ?? newCopy(view, task.nodeId);
  return withCopy(claim && claim.copy !== here ? without(volume, claim, now) : volume, {
    ...inState(copy, State.NEWEST, now),
    users: [
      ...copy.users.filter((each) => each !== claim?.user),
      user.leftNodeId === task.nodeId ? reconciled(user) : user,
    ],
    written: (copy.written && !afresh) || hasStarted(task),
    missing: copy.missing && !afresh,
  });
}

/** Ties a sticky task's volumes to its node in the write that assigns it: it may run there without our ever hearing. */
export function claimOnAssignment(tx: Transaction, random: Random, task: Task): void {
  const service = tx.get('service', task.serviceId);
  if (!service || !isPinned(tx, service, task)) return;
  for (const mount of localMountsOf(task)) {
    const volume = localVolume(tx, mount.name) ?? newLocalVolume(mount.name);
    if (!volume.external) saveLocalVolume(tx, random, claimed(tx, volume, task, mount, false, tx.now));
  }
}

export type Note =
  | { readonly save: LocalVolume }
  /** Its data is no longer the copy under it. */
  | { readonly evict: Task };

/** The tasks of a service that mount local volumes, slot by slot and oldest first. */
export function slotsWithVolumes(view: View, service: Service): (readonly Task[])[] {
  if (volumePolicyOf(view, service.spec) === 'disposable') return [];
  const slots = new Map<string | number, Task[]>();
  for (const task of view.find('task', 'service', service.id)) {
    if (stateOf(task) < TaskState.ASSIGNED || localMountsOf(task).length === 0) continue;
    const key = isGlobal(service.spec) ? task.nodeId : task.slot;
    if (!slots.get(key)?.push(task)) slots.set(key, [task]);
  }
  return [...slots.values()].map(oldestFirst);
}

export const isEvictable = (task: Task): boolean => isWanted(task) && occupiesNode(task) && !recordOf(task).evicted;

/** The next write that one slot calls for, if any. */
export function noteOf(view: View, service: Service, slot: readonly Task[], now: number): Note | undefined {
  const [sticky, global] = [isSticky(view, service), isGlobal(service.spec)];
  const last = slot.at(-1) as Task;
  if (stateOf(last) === TaskState.REJECTED) {
    // It has written nothing, so the next task may try another node.
    for (const { name } of localMountsOf(last)) {
      const volume = localVolume(view, name);
      const claim = claimOf(volume, last, global);
      if (volume && claim?.user.taskId === last.id && !claim.copy.written) return { save: without(volume, claim, now) };
    }
  }
  const writers = slot.filter((task) => hasStarted(task) || (sticky && isWanted(task) && occupiesNode(task)));
  const task = writers.findLast(isWanted) ?? writers.at(-1);
  for (const mount of task ? localMountsOf(task) : []) {
    const stored = localVolume(view, mount.name);
    // A reader makes no copy the newest. An external volume is followed too, since its name may come to mean a local one.
    if (!task || (mount.readonly && !sticky)) continue;
    const volume = stored ?? newLocalVolume(mount.name);
    const claim = claimOf(volume, task, global);
    const live = isWanted(task) && !hasEnded(task);
    if (claim?.user.taskId === task.id) {
      const isHome = claim.copy.nodeId === task.nodeId && counts(claim.copy);
      if (!isHome && !global && !volume.external && isEvictable(task)) return { evict: task };
      if (isHome && !claim.copy.written && hasStarted(task)) {
        return { save: withCopy(volume, { ...claim.copy, written: true }) };
      }
      continue;
    }
    // An older task's last word, as from a node that is down, undoes nothing that has happened since.
    const isNews = claim ? live || bornAt(task) > claim.user.born : (live || !stored) && !isFull(volume);
    if (isNews && !recordOf(task).evicted) return { save: claimed(view, volume, task, mount, global, now) };
  }
  return undefined;
}
