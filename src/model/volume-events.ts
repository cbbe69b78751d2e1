// What a change to a local volume's record means to a person.
import { type LocalVolume, VolumeMove_Phase as Phase, VolumeUser_Start as Start } from '../api/starling.js';
import { missingText, strayText } from './assess/volumes.js';
import { copyOn } from './local-volumes.js';
import { PHASE_WORDS } from './volume-rows.js';

export interface VolumeEvent {
  readonly action: 'warning' | 'move';
  readonly text: string;
}

export function volumeEvent(before: LocalVolume | undefined, after: LocalVolume): VolumeEvent | undefined {
  const { name, move, copies, external } = after;
  const host = (id: string): string => copyOn(after, id)?.hostname ?? id;
  if (move && (move.id !== before?.move?.id || move.phase !== before.move.phase)) {
    if (move.phase === Phase.FAILED) {
      // A drain tries again and again.
      const isOld = before?.move?.phase === Phase.FAILED && before.move.error === move.error;
      return isOld ? undefined : { action: 'warning', text: `stays on ${host(move.fromNodeId)}: ${move.error}` };
    }
    const to = move.phase === Phase.PREPARING ? '' : ` to ${host(move.toNodeId)}`;
    return { action: 'move', text: `move from ${host(move.fromNodeId)}${to}: ${PHASE_WORDS[move.phase]}` };
  }
  for (const { nodeId, users, missing } of external ? [] : copies) {
    if (missing && !copyOn(before, nodeId)?.missing)
      return { action: 'warning', text: missingText(name, host(nodeId)) };
    const earlier = copyOn(before, nodeId)?.users ?? [];
    const strayed = users.find(
      ({ start, service, slot }) =>
        start !== Start.ON_ITS_DATA && !earlier.some((user) => user.service === service && user.slot === slot),
    );
    if (strayed) return { action: 'warning', text: strayText(name, nodeId, strayed, host) };
  }
  return undefined;
}
