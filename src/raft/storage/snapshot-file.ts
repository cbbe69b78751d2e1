import type { SnapshotMetadata } from '../../api/raftpb.js';
import { RaftSnapshotHeading } from '../../api/starling.js';
import { encode } from '../../api/wire.js';
import { writeAtomically } from '../../runtime/disk.js';
import { nextTurn } from '../../runtime/waiting.js';
import { Damage } from './damage.js';
import { type Folder, fileName, readSealed } from './folder.js';
import { HEADER_BYTES, Seal } from './sealed-file.js';

const CHUNK_BYTES = 1024 * 1024;

/** A docker.swarmkit.v1.Snapshot, in pieces so that a large store is never copied to put the members before it. */
export interface SnapshotImage {
  readonly metadata: SnapshotMetadata;
  readonly parts: readonly Buffer[];
}

export interface SnapshotFile {
  readonly serial: number;
  readonly keyId: number;
  readonly bytes: number;
}

export function* chunksOf({ parts }: SnapshotImage): Generator<Buffer> {
  for (const part of parts) {
    for (let at = 0; at < part.length; at += CHUNK_BYTES) yield part.subarray(at, at + CHUNK_BYTES);
  }
}

export async function writeSnapshot(folder: Folder, serial: number, image: SnapshotImage): Promise<SnapshotFile> {
  const name = fileName(folder, 'snapshot', serial);
  const seal = Seal.create(name, folder.keys.current(), folder.runtime.random);
  const length = image.parts.reduce((sum, part) => sum + part.length, 0);
  let bytes = HEADER_BYTES;
  function* sealed(): Generator<Buffer> {
    yield seal.header;
    for (const body of [encode(RaftSnapshotHeading, { metadata: image.metadata, length }), ...chunksOf(image)]) {
      const record = seal.seal(body, bytes, folder.runtime.random);
      bytes += record.length;
      yield record;
    }
  }
  await writeAtomically(folder.disk, name.path, sealed());
  return { serial, keyId: seal.keyId, bytes };
}

export interface ReadSnapshot {
  readonly metadata: SnapshotMetadata;
  readonly data: Buffer;
}

export async function readSnapshot(folder: Folder, serial: number): Promise<ReadSnapshot> {
  const name = fileName(folder, 'snapshot', serial);
  const { file, seal } = await readSealed(folder, name);
  let heading: RaftSnapshotHeading | undefined;
  let filled = 0;
  let end = HEADER_BYTES;
  for (const record of seal.records(file)) {
    // Each record is decrypted over bytes that have been read already, which saves a second buffer of this size.
    if (heading) filled += record.body.copy(file, filled);
    else heading = RaftSnapshotHeading.decode(record.body);
    end = record.end;
    await nextTurn(folder.runtime.clock);
  }
  if (!heading?.metadata || filled !== heading.length) {
    throw new Damage(name.path, `the record at byte ${end} is missing or fails its checksum`);
  }
  return { metadata: heading.metadata, data: file.subarray(0, filled) };
}
