// The record of each named local volume: which nodes hold a copy, and which copy counts for which slot.

import { createHash } from 'node:crypto';
import {
  LocalVolume,
  VolumeMove_Phase as Phase,
  VolumeUser_Start as Start,
  VolumeCopy_State as State,
  VolumeCopy,
  type VolumeMove,
  type VolumeUser,
} from '../api/starling.js';
import type { Resource } from '../api/swarmkit.js';
import { toTimestamp } from '../api/time.js';
import type { Random } from '../runtime/random.js';
import { Records } from './records.js';
import type { View, Writer } from './view.js';

const FORMAT = 1;

/** The purpose of a transfer that carries one. */
export const VOLUME_TRANSFER = 'volume';

export const LOCAL_VOLUMES = new Records('starling.local-volume', 'LocalVolume', LocalVolume);

/** A resource's name ignores letter case, and a volume's does not. */
function keyOf(name: string): string {
  if (name === name.toLowerCase()) return name;
  return `${name}.${createHash('sha256').update(name).digest('hex').slice(0, 12)}`;
}

export function localVolume(view: View, name: string): LocalVolume | undefined {
  return LOCAL_VOLUMES.get(view, keyOf(name));
}

export function localVolumes(view: View): LocalVolume[] {
  return LOCAL_VOLUMES.all(view).map((resource) => LOCAL_VOLUMES.valueOf(resource));
}

/** One side of a change to the store, if that is a volume's record. */
export function volumeIn(
  change: { readonly kind: string; readonly before: unknown; readonly after: unknown },
  side: 'before' | 'after',
): LocalVolume | undefined {
  const resource = change.kind === 'resource' ? (change[side] as Resource | undefined) : undefined;
  return resource?.kind === LOCAL_VOLUMES.kind ? LOCAL_VOLUMES.valueOf(resource) : undefined;
}

export const newLocalVolume = (name: string): LocalVolume => LocalVolume.fromPartial({ format: FORMAT, name });

/** Whether data that counted has been given up, or has gone missing. */
function losesData(before: LocalVolume | undefined, after: LocalVolume): boolean {
  return newestCopies(before).some(({ nodeId, written, missing }) => {
    const copy = copyOn(after, nodeId);
    return written && (copy?.state === State.LEFT_BEHIND || (copy?.missing && !missing));
  });
}

/** A volume with no copy left has no record. A moved copy is spare only for as long as what it became is kept. */
export function saveLocalVolume(tx: Writer, random: Random, volume: LocalVolume): void {
  const copies = losesData(localVolume(tx, volume.name), volume)
    ? volume.copies.map((copy) => (copy.state === State.MOVED ? { ...copy, state: State.LEFT_BEHIND } : copy))
    : volume.copies;
  if (copies.length === 0) LOCAL_VOLUMES.remove(tx, keyOf(volume.name));
  else LOCAL_VOLUMES.put(tx, random, keyOf(volume.name), { ...volume, copies });
}

export const counts = ({ state }: VolumeCopy): boolean => state === State.NEWEST;

/** One, unless tasks on several nodes each have their own data under this name. */
export const newestCopies = (volume: LocalVolume | undefined): VolumeCopy[] => volume?.copies.filter(counts) ?? [];

export function copyOn(volume: LocalVolume | undefined, nodeId: string): VolumeCopy | undefined {
  return volume?.copies.find((copy) => copy.nodeId === nodeId);
}

export function newCopy(view: View, nodeId: string): VolumeCopy {
  return VolumeCopy.fromPartial({ nodeId, hostname: view.get('node', nodeId)?.description?.hostname || nodeId });
}

export function withCopy(volume: LocalVolume, copy: VolumeCopy): LocalVolume {
  const known = copyOn(volume, copy.nodeId);
  return { ...volume, copies: known ? volume.copies.map((c) => (c === known ? copy : c)) : [...volume.copies, copy] };
}

export function inState(copy: VolumeCopy, state: State, now: number): VolumeCopy {
  return copy.state === state ? copy : { ...copy, state, since: toTimestamp(now) };
}

export const reconciled = (user: VolumeUser): VolumeUser => ({ ...user, start: Start.ON_ITS_DATA, leftNodeId: '' });

/** The move that has yet to end. */
export function activeMove(volume: LocalVolume | undefined): VolumeMove | undefined {
  return volume?.move && volume.move.phase < Phase.DONE ? volume.move : undefined;
}

/**
 * Makes the copy on `nodeId` the one that counts, in place of those on `replaced`, which take the state `become`.
 * Their users go with it, and the leader restarts each of their tasks that runs elsewhere.
 */
export function withNewest(
  view: View,
  volume: LocalVolume,
  nodeId: string,
  now: number,
  replaced: readonly string[] = volume.copies.map((copy) => copy.nodeId),
  become: State = State.LEFT_BEHIND,
): LocalVolume {
  const target = copyOn(volume, nodeId) ?? newCopy(view, nodeId);
  const users = [...target.users];
  const copies = volume.copies.map((copy) => {
    if (copy === target || !replaced.includes(copy.nodeId)) return copy;
    users.push(...copy.users.filter(({ global }) => !global));
    // A move begins only once no global service uses the copy any more.
    const staying = { ...copy, users: copy.users.filter(({ global }) => global && become !== State.MOVED) };
    return counts(copy) && staying.users.length === 0 ? inState(staying, become, now) : staying;
  });
  // A move carries the data as it is, so it settles no warning.
  const settled = become === State.MOVED ? users : users.map(reconciled);
  const newest = { ...inState(target, State.NEWEST, now), users: settled, written: true, missing: false };
  return withCopy({ ...volume, copies }, newest);
}

/** For a copy that was just filled from outside, as by a restore. `replaced` is as for `withNewest`. */
export function markNewest(
  tx: Writer,
  random: Random,
  copy: { readonly name: string; readonly nodeId: string; readonly replaced?: readonly string[] },
  now: number,
): void {
  const volume = localVolume(tx, copy.name) ?? newLocalVolume(copy.name);
  saveLocalVolume(tx, random, withNewest(tx, volume, copy.nodeId, now, copy.replaced));
}
