// What a task's named local volumes ask of its node.
import { type LocalVolume, VolumeCopy_State as State, type VolumeCopy } from '../../api/starling.js';
import { NodeSpec_Availability, type Task } from '../../api/swarmkit.js';
import { MAX_VOLUME_USERS } from '../../model/limits.js';
import { localMountsOf, volumePolicyOf } from '../../model/local-mounts.js';
import { activeMove, localVolume } from '../../model/local-volumes.js';
import { recordOf } from '../../model/task-record.js';
import { isLost } from '../../model/tasks.js';
import type { View } from '../../model/view.js';
import { claimOf, homesOf, hostOf, isFrozen, isSticky } from '../../model/volume-homes.js';
import { isFull } from '../local-volumes/claims.js';
import type { Filter } from './filters.js';

export interface DataNeeds {
  /** Nodes that hold its data, best first. */
  readonly preferred: readonly string[];
  /** Why no node will do for now. */
  readonly waitsFor: string | undefined;
  readonly filter: Filter;
  /** Changes whenever the answers may. */
  readonly signature: unknown;
}

function whyOutOfReach(view: View, volume: LocalVolume, { nodeId, missing }: VolumeCopy): string | undefined {
  const { name } = volume;
  const [node, host] = [view.get('node', nodeId), hostOf(view, nodeId, volume)];
  const move = activeMove(volume);
  const drained = node?.spec?.availability === NodeSpec_Availability.DRAIN;
  if (move?.fromNodeId === nodeId && (drained || isFrozen(volume))) {
    return `waiting for volume ${name}, which is moving from ${host} to ${hostOf(view, move.toNodeId)}`;
  }
  if (missing) {
    return `waiting for volume ${name}, which is missing on ${host}: restore it, choose a copy with swarmctl volume use ${name} --on NODE, or start empty with swarmctl volume release ${name} --on ${host}`;
  }
  if (!isLost(node)) return undefined;
  const release = `give up that data with swarmctl volume release ${name} --on ${host}`;
  return node
    ? `waiting for volume ${name} on ${host}, which is down: bring the node back, or ${release}`
    : `waiting for volume ${name} on ${host}, which has left the cluster: name the node that has it now with swarmctl volume use ${name} --on NODE, or ${release}`;
}

export function dataNeedsOf(view: View, task: Task): DataNeeds | undefined {
  const mounts = localMountsOf(task);
  const service = mounts.length > 0 ? view.get('service', task.serviceId) : undefined;
  if (!service) return undefined;
  const sticky = isSticky(view, service);
  const follows = !task.nodeId && volumePolicyOf(view, service.spec) !== 'disposable';
  const preferred: string[] = [];
  const required: { readonly nodes: string[]; readonly detail: string }[] = [];
  const barred = new Map<string, string>();
  let waitsFor: string | undefined;
  for (const mount of mounts) {
    const { name } = mount;
    const volume = localVolume(view, name);
    if (!volume || volume.external) continue;
    const move = activeMove(volume);
    for (const { nodeId, state } of volume.copies) {
      if (state === State.PARTIAL) barred.set(nodeId, `its copy of volume ${name} is unfinished`);
    }
    if (move) barred.set(move.toNodeId, `volume ${name} is moving to it`);
    if (move && isFrozen(volume)) barred.set(move.fromNodeId, `volume ${name} is moving off it`);
    const homes = follows ? homesOf(volume, task, mount) : [];
    const nodes = homes.map(({ nodeId }) => nodeId);
    if (recordOf(task).cause !== 'rebalance') preferred.push(...nodes);
    if (sticky && !claimOf(volume, task) && isFull(volume)) {
      waitsFor ??= `volume ${name} has ${MAX_VOLUME_USERS} users, which is the limit: put {{.Task.Slot}} in its name`;
    }
    // A task that a move has stopped waits for it, sticky or not.
    if (homes.length === 0 || !(sticky || (move && nodes.includes(move.fromNodeId)))) continue;
    const reasons = homes.map((home) => whyOutOfReach(view, volume, home));
    if (!reasons.includes(undefined)) waitsFor ??= reasons[0];
    required.push({ nodes, detail: `volume ${name} is on ${nodes.map((id) => hostOf(view, id, volume)).join(', ')}` });
  }
  return {
    preferred,
    waitsFor,
    signature: [required, [...barred]],
    filter: {
      headline: (nodes) => `local volume not available on ${nodes}`,
      remedy: 'see swarmctl volume ls --local, and move, release or prune the volume',
      dynamic: true,
      refuse: ({ node }) => required.find(({ nodes }) => !nodes.includes(node.id))?.detail ?? barred.get(node.id),
    },
  };
}
