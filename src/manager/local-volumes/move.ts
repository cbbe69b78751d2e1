// A move, as a state machine. The copy on the source counts until the one write that ends the move, and the target's
// is marked unfinished before its first byte. Each phase is stored before its work begins, and is safe to do again.
import {
  type LocalVolume,
  VolumeMove_Phase as Phase,
  VolumeCopy_State as State,
  type VolumeMove,
} from '../../api/starling.js';
import { NodeSpec_Availability, type Task } from '../../api/swarmkit.js';
import { toMillis, toTimestamp } from '../../api/time.js';
import { DEFAULT_STOP_GRACE_MS } from '../../model/defaults.js';
import { copyOn, inState, localVolume, newCopy, withCopy, withNewest } from '../../model/local-volumes.js';
import { recordOf } from '../../model/task-record.js';
import { isLost, isWanted, occupiesNode } from '../../model/tasks.js';
import type { View } from '../../model/view.js';
import { hostOf, mountsVolume } from '../../model/volume-homes.js';
import { whyNotBetween } from './obstacles.js';

/** How long past its grace period a task that will not stop holds up a move. */
const STOP_TIMEOUT_MS = 60_000;
const MAX_ERROR_LENGTH = 500;

/** How the nodes' work for the present phase ended. */
export interface Outcome {
  readonly error?: string;
}

export type MoveStep =
  /** The nodes must do the phase's work, if they are not at it yet. */
  | { readonly do: 'work' }
  | { readonly do: 'wait'; readonly until: number }
  | { readonly do: 'stop'; readonly task: Task }
  | { readonly do: 'save'; readonly volumes: readonly LocalVolume[] };

export function tasksOn(view: View, nodeId: string, volumes: readonly string[]): Task[] {
  return view.find('task', 'node', nodeId).filter((task) => occupiesNode(task) && mountsVolume(task, volumes));
}

/** The move's volumes, as they are once it has entered the phase. */
export function entering(view: View, before: VolumeMove, phase: Phase, now: number, error = ''): LocalVolume[] {
  const move = { ...before, phase, phaseSince: toTimestamp(now), error: error.slice(0, MAX_ERROR_LENGTH) };
  const { fromNodeId: from, toNodeId: to } = move;
  return move.volumes
    .flatMap((name) => localVolume(view, name) ?? [])
    .map((volume) => {
      if (phase === Phase.DONE) return { ...withNewest(view, volume, to, now, [from], State.MOVED), move };
      if (phase !== Phase.COPYING) return { ...volume, move };
      const target = { ...(copyOn(volume, to) ?? newCopy(view, to)), bytes: undefined };
      return { ...withCopy(volume, inState(target, State.PARTIAL, now)), move };
    });
}

function whyOff(view: View, move: VolumeMove): string | undefined {
  const lost = [move.fromNodeId, move.toNodeId].find((id) => isLost(view.get('node', id)));
  if (lost) return `node ${hostOf(view, lost)} is down`;
  const active = view.get('node', move.fromNodeId)?.spec?.availability !== NodeSpec_Availability.DRAIN;
  if (move.drain && active && move.phase < Phase.STOPPING) return 'the drain was called off';
  return whyNotBetween(view, move);
}

export function reconcileMove(view: View, move: VolumeMove, now: number, outcome: Outcome | undefined): MoveStep {
  const enter = (phase: Phase, error?: string): MoveStep => ({
    do: 'save',
    volumes: entering(view, move, phase, now, error),
  });
  const error = whyOff(view, move) ?? outcome?.error;
  if (error !== undefined) return enter(Phase.FAILED, error);
  const tasks = tasksOn(view, move.fromNodeId, move.volumes);
  if (move.phase > Phase.STOPPING && tasks.length > 0) return enter(Phase.FAILED, 'a task has started on the volume');
  if (move.phase !== Phase.STOPPING) return outcome ? enter(move.phase + 1) : { do: 'work' };

  if (tasks.length === 0) return enter(Phase.FINISHING);
  const task = tasks.find((each) => isWanted(each) && !recordOf(each).evicted);
  if (task) return { do: 'stop', task };
  const graces = tasks.map(({ spec }) => toMillis(spec?.container?.stopGracePeriod, DEFAULT_STOP_GRACE_MS));
  const until = toMillis(move.phaseSince) + Math.max(...graces) + STOP_TIMEOUT_MS;
  return now < until ? { do: 'wait', until } : enter(Phase.FAILED, 'a task that uses the volume did not stop');
}
