// What the two nodes do in each phase of a move.
import {
  VolumePass_Kind as Kind,
  VolumeMove_Phase as Phase,
  VolumeOrder_Verb as Verb,
  type VolumeMove,
  VolumePass,
} from '../../api/starling.js';
import { encode } from '../../api/wire.js';
import { copyOn, localVolume, VOLUME_TRANSFER } from '../../model/local-volumes.js';
import { hostOf } from '../../model/volume-homes.js';
import { nextTurn } from '../../runtime/waiting.js';
import type { Term } from '../../store/term.js';
import { permitsOf } from '../transfers/permits.js';
import type { Orders } from './orders.js';

/** A comparison mends what it finds, so the one after it should find nothing. */
const MAX_COMPARISONS = 3;
/**
 * A permit ends with either node's session, and a node opens a new one whenever its description changes, as when a
 * drain takes its last encrypted network. The other end may report that as any error, and a pass is safe to repeat.
 */
const MAX_PASS_ATTEMPTS = 3;

export interface Progress {
  doneBytes: number;
  totalBytes: number;
}

/** `promised` is the room that the move's other volumes will take on the target. Gives that with this one's added. */
async function prepare(
  { head }: Term,
  orders: Orders,
  move: VolumeMove,
  name: string,
  promised: number,
  signal: AbortSignal,
): Promise<number> {
  const source = await orders.give(move.fromNodeId, { verb: Verb.INSPECT, name }, signal);
  const host = hostOf(head, move.fromNodeId);
  if (source.external) throw new Error(`volume ${name} on ${host} stands for storage elsewhere`);
  if (source.obstacle) throw new Error(`${host}: ${source.obstacle}`);
  // A sticky task has its claim before its container is made.
  if (!source.exists) throw new Error(`${host} has no volume ${name}`);
  const replace = copyOn(localVolume(head, name), move.toNodeId) !== undefined;
  if (replace && source.empty) {
    // It may have been deleted and made again behind our back.
    const old = await orders.give(move.toNodeId, { verb: Verb.INSPECT, name }, signal);
    const there = hostOf(head, move.toNodeId);
    if (old.exists && !old.empty) {
      throw new Error(
        `volume ${name} is empty on ${host}, and the old copy on ${there} is not: first run swarmctl volume prune ${name} --on ${there}`,
      );
    }
  }
  const bytes = promised + ((await orders.measure(move.fromNodeId, name)) ?? 0);
  const order = { verb: Verb.PREPARE, name, labels: source.labels, replace, bytes };
  return (await orders.give(move.toNodeId, order, signal)).bytes ?? 0;
}

export async function doPhase(
  term: Term,
  orders: Orders,
  move: VolumeMove,
  progress: Progress,
  signal: AbortSignal,
): Promise<void> {
  // No node hears of a phase that a new leader might not know of.
  await nextTurn(term.runtime.clock);
  await term.head.transact(() => {});
  const transfer = (name: string, kind: Kind, before: number): Promise<string> => {
    return permitsOf(term).transfer({
      from: move.fromNodeId,
      to: move.toNodeId,
      purpose: VOLUME_TRANSFER,
      subject: encode(VolumePass, VolumePass.fromPartial({ name, kind, moveId: move.id })),
      onProgress(bytes) {
        progress.doneBytes = before + bytes;
      },
      signal,
    });
  };
  const pass = async (name: string, kind: Kind): Promise<string> => {
    const before = progress.doneBytes;
    for (let attempt = 1; ; attempt++) {
      try {
        return await transfer(name, kind, before);
      } catch (error) {
        if (signal.aborted || attempt === MAX_PASS_ATTEMPTS) throw error;
      }
    }
  };
  let promised = 0;
  for (const name of move.volumes) {
    if (move.phase === Phase.PREPARING) promised = await prepare(term, orders, move, name, promised, signal);
    else if (move.phase === Phase.COPYING) await pass(name, Kind.LIVE);
    else if (move.phase === Phase.FINISHING) await pass(name, Kind.FINAL);
    else {
      for (let count = 1; (await pass(name, Kind.VERIFY)) !== '0'; count++) {
        if (count === MAX_COMPARISONS) throw new Error(`the two copies of volume ${name} still differ`);
      }
    }
  }
}
