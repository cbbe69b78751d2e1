// Each copy of a local volume in words, for every listing.
import {
  type LocalVolume,
  VolumeMove_Phase as Phase,
  VolumeUser_Start as Start,
  VolumeCopy_State as State,
  type VolumeCopy,
} from '../api/starling.js';
import { toMillis } from '../api/time.js';
import { missingText, strayText } from './assess/volumes.js';
import { activeMove, copyOn, counts } from './local-volumes.js';
import { userName } from './volume-homes.js';

export interface CopyRow {
  readonly name: string;
  readonly nodeId: string;
  readonly node: string;
  readonly state: 'newest' | 'missing' | 'moved' | 'left behind' | 'released' | 'unfinished' | 'external';
  readonly since: number;
  readonly bytes?: number | undefined;
  readonly users: readonly string[];
  readonly note: string;
  readonly needsAttention: boolean;
}

export const PHASE_WORDS: Readonly<Record<Phase, string>> = {
  [Phase.UNKNOWN]: '',
  [Phase.PREPARING]: 'preparing',
  [Phase.COPYING]: 'copying',
  [Phase.STOPPING]: 'stopping its tasks',
  [Phase.FINISHING]: 'copying the rest',
  [Phase.VERIFYING]: 'verifying',
  [Phase.DONE]: 'moved',
  [Phase.FAILED]: 'failed',
};

function stateOf({ external }: LocalVolume, { state, users, missing, bytes }: VolumeCopy): CopyRow['state'] {
  if (external) return 'external';
  // It has a size again once the Engine has made it anew.
  if (state === State.NEWEST) return missing && bytes === undefined ? 'missing' : 'newest';
  if (state === State.LEFT_BEHIND) return users.length > 0 ? 'released' : 'left behind';
  return state === State.MOVED ? 'moved' : 'unfinished';
}

/** The newest copies come first. */
export function copyRows(volume: LocalVolume): CopyRow[] {
  const { name, move } = volume;
  const host = (id: string): string => copyOn(volume, id)?.hostname ?? id;
  const rows = volume.copies.toSorted(
    (a, b) => Number(counts(b)) - Number(counts(a)) || (a.hostname < b.hostname ? -1 : 1),
  );
  return rows.map((copy) => {
    const { nodeId, users } = copy;
    const strayed = volume.external ? undefined : users.find(({ start }) => start !== Start.ON_ITS_DATA);
    const leaving = move?.fromNodeId === nodeId && counts(copy) ? move : undefined;
    const missing = copy.missing && !volume.external;
    const notes = [
      missing && missingText(name, copy.hostname),
      strayed && strayText(name, nodeId, strayed, host),
      leaving && activeMove(volume) && `moving: ${PHASE_WORDS[leaving.phase]}`,
      leaving?.phase === Phase.FAILED && `the last move failed: ${leaving.error}`,
    ];
    return {
      name,
      nodeId,
      node: copy.hostname,
      state: stateOf(volume, copy),
      since: toMillis(copy.since),
      bytes: copy.bytes,
      users: users.map(userName),
      note: notes.filter(Boolean).join('; '),
      needsAttention: strayed !== undefined || (missing && counts(copy)),
    };
  });
}
