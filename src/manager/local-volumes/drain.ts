// Which sticky volume leaves a drained node next, and for where.
import { type LocalVolume, VolumeMove_Phase as Phase, VolumeMove } from '../../api/starling.js';
import { NodeStatus_State } from '../../api/swarmkit.js';
import { toMillis } from '../../api/time.js';
import { activeMove, copyOn, counts, localVolume } from '../../model/local-volumes.js';
import { takesNewTasks } from '../../model/nodes.js';
import { isSticky } from '../../model/volume-homes.js';
import type { Surroundings } from '../scheduler/demand.js';
import { companionsOf, usersOn, whyNotFrom, whyNotTo } from './obstacles.js';

/** A move that fails late has stopped the task for nothing, so the tries grow further apart. */
const FIRST_RETRY_MS = 5000;
const LONGEST_RETRY_MS = 600_000;
const MAX_REASONS = 3;

export interface DrainStep {
  /** With an `error` if it cannot begin. */
  readonly move?: VolumeMove;
  readonly wakeAt?: number;
}

/** One move at a time leaves a node, so that each is as short as it can be. */
export function reconcileDrain(
  surroundings: Surroundings,
  nodeId: string,
  volumes: readonly LocalVolume[],
  now: number,
): DrainStep {
  const { view } = surroundings;
  if (view.get('node', nodeId)?.status?.state !== NodeStatus_State.READY) return {};
  if (volumes.some((volume) => activeMove(volume)?.fromNodeId === nodeId)) return {};
  let wakeAt: number | undefined;
  for (const volume of volumes) {
    const copy = copyOn(volume, nodeId);
    if (!copy || !counts(copy) || volume.external) continue;
    if (!usersOn(view, nodeId, volume.name).some(([service]) => isSticky(view, service))) continue;
    const { move } = volume;
    const failed = move?.drain && move.phase === Phase.FAILED && move.fromNodeId === nodeId ? move : undefined;
    const delay = failed ? Math.min(FIRST_RETRY_MS * 2 ** failed.failures, LONGEST_RETRY_MS) : 0;
    const due = toMillis(failed?.phaseSince) + delay;
    if (due > now && due <= now + delay) {
      wakeAt = Math.min(wakeAt ?? due, due);
      continue;
    }
    const names = companionsOf(view, volume.name, nodeId);
    if (names.some((name) => activeMove(localVolume(view, name)))) continue;
    const route = { volumes: names, fromNodeId: nodeId, drain: true, failures: failed ? failed.failures + 1 : 0 };
    return { move: VolumeMove.fromPartial({ ...route, ...destination(surroundings, route, failed?.toNodeId) }) };
  }
  return { wakeAt };
}

function destination(
  surroundings: Surroundings,
  route: Pick<VolumeMove, 'volumes' | 'fromNodeId'>,
  failedOn: string | undefined,
): Partial<VolumeMove> {
  const error = whyNotFrom(surroundings.view, route);
  if (error) return { error };
  const candidates = [...surroundings.totals.nodes.values()]
    .filter(({ node }) => takesNewTasks(node))
    .map(({ node, tasks }) => ({ id: node.id, load: node.id === failedOn ? Number.MAX_SAFE_INTEGER : tasks }))
    .sort((a, b) => a.load - b.load || (a.id < b.id ? -1 : 1));
  const reasons: string[] = [];
  for (const { id: toNodeId } of candidates) {
    const reason = whyNotTo(surroundings, { ...route, toNodeId });
    if (!reason) return { toNodeId };
    reasons.push(reason);
  }
  return { error: reasons.slice(0, MAX_REASONS).join('; ') || 'no other node takes tasks' };
}
