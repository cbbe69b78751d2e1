// What users ask about local volumes.
import { type Binding, bind } from '../../api/calls.js';
import { failedPrecondition, invalidArgument, messageOf, notFound } from '../../api/errors.js';
import {
  type LocalVolume,
  LocalVolumesDefinition,
  VolumeMove_Phase as Phase,
  type PruneVolumeResponse,
  VolumeCopy_State as State,
  VolumeOrder_Verb as Verb,
  type VolumeCopy,
  type VolumeCopyRequest,
  VolumeMove,
} from '../../api/starling.js';
import { read } from '../../controlapi/reads.js';
import { missingText, strayText } from '../../model/assess/volumes.js';
import { required, shown } from '../../model/checks.js';
import {
  activeMove,
  copyOn,
  counts,
  inState,
  localVolume,
  localVolumes,
  newestCopies,
  reconciled,
  saveLocalVolume,
  withCopy,
  withNewest,
} from '../../model/local-volumes.js';
import { isLost } from '../../model/tasks.js';
import type { View } from '../../model/view.js';
import { hostOf } from '../../model/volume-homes.js';
import { newId } from '../../runtime/random.js';
import { childController } from '../../runtime/signals.js';
import { sleep } from '../../runtime/waiting.js';
import type { Term } from '../../store/term.js';
import type { Transaction } from '../../store/view.js';
import type { Surroundings } from '../scheduler/demand.js';
import { entering, tasksOn } from './move.js';
import { Mover } from './mover.js';
import { companionsOf, whyNotTo, whyNoVolumesOn } from './obstacles.js';
import { Orders } from './orders.js';
import { Tracker } from './tracker.js';

const MEASURE_WAIT_MS = 3000;

function recorded(view: View, name: string): LocalVolume {
  const volume = localVolume(view, required(name, 'volume name'));
  if (!volume) throw notFound(`local volume ${shown(name)} not found: swarmctl volume ls --local lists them`);
  return volume;
}

/** With `volume`, a node that has left the cluster is found too, by the name on its copy. */
function nodeNamed(view: View, reference: string, volume?: LocalVolume): string {
  if (view.get('node', required(reference, 'node')) || copyOn(volume, reference)) return reference;
  const copies = volume?.copies.filter(({ nodeId }) => hostOf(view, nodeId, volume) === reference) ?? [];
  const named = view.find('node', 'hostname', reference.toLowerCase());
  const live = named.filter((node) => !isLost(node));
  const ids =
    copies.length > 0 ? copies.map(({ nodeId }) => nodeId) : (live.length > 0 ? live : named).map(({ id }) => id);
  if (ids.length > 1) throw invalidArgument(`${ids.length} nodes are called ${shown(reference)}: give the ID`);
  if (!ids[0]) throw notFound(`node ${shown(reference)} not found`);
  return ids[0];
}

function newestOn(view: View, volume: LocalVolume, reference: string, flag: string): VolumeCopy {
  const nodeId = reference && nodeNamed(view, reference, volume);
  const copies = newestCopies(volume).filter((copy) => !nodeId || copy.nodeId === nodeId);
  const hosts = copies.map((copy) => hostOf(view, copy.nodeId, volume)).join(', ');
  if (copies.length > 1) {
    throw invalidArgument(`volume ${volume.name} has data of its own on each of ${hosts}: choose one with ${flag}`);
  }
  if (!copies[0]) throw failedPrecondition(`no copy of volume ${volume.name} counts${nodeId && ` on ${reference}`}`);
  return copies[0];
}

/** The slots that left that node go back to it. If none did, it replaces the one copy that is in use. */
function using(view: View, volume: LocalVolume, nodeId: string, now: number): LocalVolume {
  const target = copyOn(volume, nodeId);
  if (target?.state === State.PARTIAL) {
    throw failedPrecondition(`the copy of ${volume.name} on ${hostOf(view, nodeId)} is unfinished, and cannot be used`);
  }
  const returning = volume.copies.flatMap(({ users }) => users.filter(({ leftNodeId }) => leftNodeId === nodeId));
  if (target && (returning.length > 0 || counts(target) || target.users.length > 0)) {
    const copies = volume.copies.map((copy) => {
      const rest = { ...copy, users: copy.users.filter((user) => !returning.includes(user)) };
      return copy.users.length > 0 && rest.users.length === 0 ? inState(rest, State.LEFT_BEHIND, now) : rest;
    });
    const users = [...target.users, ...returning].map(reconciled);
    return withCopy({ ...volume, copies }, { ...inState(target, State.NEWEST, now), users, missing: false });
  }
  const inUse = volume.copies.filter((copy) => counts(copy) || copy.users.length > 0);
  const gone = inUse.filter((copy) => !counts(copy) || !view.get('node', copy.nodeId));
  const replaced = (inUse.length > 1 ? gone : inUse).map((copy) => copy.nodeId);
  if (inUse.length > 1 && replaced.length !== 1) {
    throw failedPrecondition(`${inUse.length} copies of ${volume.name} are in use: first release the one to replace`);
  }
  return withNewest(view, volume, nodeId, now, replaced);
}

/** Why the copies that count cannot stand in for the old ones. */
function whyInDoubt(view: View, volume: LocalVolume): string | undefined {
  const { name } = volume;
  const host = (id: string): string => hostOf(view, id, volume);
  for (const { nodeId, missing, users } of volume.external ? [] : newestCopies(volume)) {
    if (missing) return missingText(name, host(nodeId));
    if (isLost(view.get('node', nodeId))) return `the newest copy of ${name} is on ${host(nodeId)}, which is down`;
    const strayed = users.find(({ leftNodeId }) => leftNodeId);
    if (strayed) return strayText(name, nodeId, strayed, host);
  }
  return undefined;
}

/** `ready` resolves once the scheduler's totals are whole. */
export function startLocalVolumes(term: Term, surroundings: Surroundings, ready: Promise<void>): Binding[] {
  const { head, runtime } = term;
  const orders = new Orders(term);
  const mover = new Mover(term, surroundings, orders);
  head.addStage(new Tracker(term));
  const started = ready.then(() => head.signal.aborted || head.addStage(mover));

  function idle(view: View, name: string): LocalVolume {
    const volume = recorded(view, name);
    const move = activeMove(volume);
    if (move) throw failedPrecondition(`volume ${name} is moving to ${hostOf(view, move.toNodeId)}`);
    if (mover.pruning.has(name)) throw failedPrecondition(`a copy of volume ${name} is being pruned`);
    return volume;
  }

  function change(name: string, edit: (tx: Transaction, volume: LocalVolume) => LocalVolume): Promise<LocalVolume> {
    return head.transact((tx) => {
      const volume = edit(tx, idle(tx, name));
      saveLocalVolume(tx, runtime.random, volume);
      return volume;
    });
  }

  async function remove({ name, external }: LocalVolume, { nodeId }: VolumeCopy, signal: AbortSignal): Promise<void> {
    const node = head.get('node', nodeId);
    // The disk of a node that has left is no longer ours, so its copy is only forgotten. So is an external one.
    if (node && !external) {
      const host = hostOf(head, nodeId);
      if (isLost(node)) throw new Error(`${host} is down`);
      if (tasksOn(head, nodeId, [name]).length > 0) throw new Error(`a task on ${host} uses it`);
      const obstacle = whyNoVolumesOn(node);
      if (obstacle) throw new Error(`${obstacle}: run docker volume rm ${name} there`);
      await orders.give(nodeId, { verb: Verb.REMOVE, name }, signal);
    }
    await head.transact((tx) => {
      const volume = recorded(tx, name);
      const copies = volume.copies
        .filter((copy) => copy.nodeId !== nodeId || counts(copy))
        .map((copy) => ({ ...copy, users: copy.users.map((u) => (u.leftNodeId === nodeId ? reconciled(u) : u)) }));
      saveLocalVolume(tx, runtime.random, { ...volume, copies });
    });
  }

  async function prune({ name, node }: VolumeCopyRequest, signal: AbortSignal): Promise<PruneVolumeResponse> {
    for (const { nodeId } of node ? [] : newestCopies(idle(head, name))) {
      const holder = head.get('node', nodeId);
      if (!isLost(holder) && !whyNoVolumesOn(holder)) await orders.check(nodeId, name, signal);
    }
    const volume = idle(head, name);
    const nodeId = node && nodeNamed(head, node, volume);
    const old = volume.copies.filter((copy) => !counts(copy) && (!nodeId || copy.nodeId === nodeId));
    if (nodeId && old.length === 0) {
      const why = copyOn(volume, nodeId) ? 'is the newest: release it first' : 'is not on record';
      throw failedPrecondition(`the copy of ${name} on ${node} ${why}`);
    }
    const doubt = !nodeId && old.length > 0 && whyInDoubt(head, volume);
    if (doubt) {
      throw failedPrecondition(`${doubt}, so an old copy may be all that is left: name the one to delete with --on`);
    }
    const response: PruneVolumeResponse = { removed: [], errors: [] };
    mover.pruning.add(name);
    try {
      await head.transact(() => {});
      for (const copy of old) {
        await remove(volume, copy, signal).then(
          () => response.removed.push(copy),
          (error: unknown) => response.errors.push(messageOf(error)),
        );
      }
      return response;
    } finally {
      mover.pruning.delete(name);
      mover.wake();
    }
  }

  const service = bind(LocalVolumesDefinition, {
    async listLocalVolumes({ names, measure }, call) {
      const wanted = (view: View): LocalVolume[] =>
        names.length > 0 ? names.flatMap((name) => localVolume(view, name) ?? []) : localVolumes(view);
      if (measure) {
        const sizes = wanted(head).flatMap(({ name, copies }) => copies.map((c) => orders.measure(c.nodeId, name)));
        const life = childController(call.signal, head.signal);
        await Promise.race([Promise.all(sizes), sleep(runtime.clock, MEASURE_WAIT_MS, life.signal)]);
        life.abort();
      }
      const view = await read(term);
      const volumes = wanted(view).map((volume) => ({
        ...volume,
        copies: volume.copies.map((copy) => ({ ...copy, hostname: hostOf(view, copy.nodeId, volume) })),
        move: volume.move && { ...volume.move, ...mover.progressOf(volume.move) },
      }));
      return { volumes };
    },

    async moveVolume({ name, from, to }) {
      await started;
      return head.transact((tx) => {
        const volume = idle(tx, name);
        if (volume.external) throw failedPrecondition(`volume ${name} stands for storage elsewhere, and needs no move`);
        const [fromNodeId, toNodeId] = [newestOn(tx, volume, from, '--from').nodeId, nodeNamed(tx, to)];
        if (fromNodeId === toNodeId) throw failedPrecondition(`volume ${name} is on ${to} already`);
        const route = { volumes: companionsOf(tx, name, fromNodeId), fromNodeId, toNodeId };
        for (const each of route.volumes) idle(tx, each);
        const down = isLost(tx.get('node', fromNodeId)) ? `${hostOf(tx, fromNodeId, volume)} is down` : undefined;
        const obstacle = down ?? whyNotTo(surroundings, route);
        if (obstacle) throw failedPrecondition(`cannot move volume ${name}: ${obstacle}`);
        const move = VolumeMove.fromPartial({ ...route, id: newId(runtime.random) });
        const volumes = entering(tx, move, Phase.PREPARING, tx.now);
        for (const each of volumes) saveLocalVolume(tx, runtime.random, each);
        return volumes[0]?.move as VolumeMove;
      });
    },

    releaseVolume: ({ name, node }) =>
      change(name, (tx, volume) =>
        withCopy(volume, inState(newestOn(tx, volume, node, '--on'), State.LEFT_BEHIND, tx.now)),
      ),

    async useVolume({ name, node }, { signal }) {
      const volume = idle(head, name);
      // A host that has joined anew has the name of the node that it was.
      const live = head.find('node', 'hostname', node.toLowerCase()).some((each) => !isLost(each));
      const nodeId = nodeNamed(head, node, live ? undefined : volume);
      const found = head.get('node', nodeId);
      if (!found) throw failedPrecondition(`${node} has left the cluster`);
      if (!isLost(found) && !whyNoVolumesOn(found)) {
        const { exists } = await orders.give(nodeId, { verb: Verb.INSPECT, name }, signal);
        if (!exists) throw failedPrecondition(`${node} has no volume ${name}`);
      }
      return change(name, (tx, current) => using(tx, current, nodeId, tx.now));
    },

    pruneVolume: (request, { signal }) => prune(request, signal),
  });
  return [service, orders.binding()];
}
