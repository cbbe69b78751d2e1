import type { StoreImage } from '../raft/types.js';
import { type Keyspace, LOG, numbered, PARTS, piecesOf, SNAPSHOT, SNAPSHOTS, type SnapshotRecord } from './keyspace.js';
import type { RequestOp } from './protocol.js';

/** Writes the pieces one by one, and returns the operations that make the snapshot count and drop what it replaces. */
export async function stageSnapshot(
  keyspace: Keyspace,
  { index, snapshot }: StoreImage,
  commit: (operations: RequestOp[]) => Promise<void>,
): Promise<RequestOp[]> {
  const pieces = piecesOf(snapshot);
  for (const [i, piece] of pieces.entries()) {
    await commit([keyspace.put(numbered(`${numbered(SNAPSHOTS, index)}/`, i), piece)]);
  }
  const record: SnapshotRecord = { index, pieces: pieces.length, bytes: snapshot.length };
  return [
    keyspace.putJson(SNAPSHOT, record),
    keyspace.deleteBelow(SNAPSHOTS, index),
    keyspace.deleteBelow(LOG, index + 1),
    keyspace.deleteBelow(PARTS, index + 1),
  ];
}
