// A StoreSnapshot, written and read one object at a time so that no turn of the event loop is long.
import { CODECS, KINDS, type Kind } from '../api/objects.js';
import { BinaryReader, BinaryWriter } from '../api/wire.js';
import { Tables } from '../model/tables.js';
import type { View } from '../model/view.js';
import type { Clock } from '../runtime/clock.js';
import { forEachSliced } from '../runtime/waiting.js';
import { writeObject } from './actions.js';

/** In the order of their field numbers, from 1. */
const FIELD_ORDER: readonly Kind[] = [
  'node',
  'service',
  'network',
  'task',
  'cluster',
  'secret',
  'resource',
  'extension',
  'config',
  'volume',
];
const CHUNK_BYTES = 256 * 1024;

/** In parts, since a manager that only saves or sends it has no need of a second copy. */
export async function encodeSnapshot(clock: Clock, view: View): Promise<Buffer[]> {
  const captured = KINDS.map((kind) => ({ kind, objects: view.all(kind) }));
  const chunks: Buffer[] = [];
  let writer = new BinaryWriter();
  for (const { kind, objects } of captured) {
    const field = FIELD_ORDER.indexOf(kind) + 1;
    await forEachSliced(clock, objects, (object) => {
      if (writeObject(writer, field, kind, object).length < CHUNK_BYTES) return;
      chunks.push(writer.finish());
      writer = new BinaryWriter(CHUNK_BYTES + 4096);
    });
  }
  return [...chunks, writer.finish()];
}

function* fieldsOf(snapshot: Buffer): Generator<[Kind, Buffer]> {
  const reader = new BinaryReader(snapshot);
  while (reader.pos < reader.len) {
    const tag = reader.uint32();
    const kind = FIELD_ORDER[(tag >>> 3) - 1];
    if (kind) yield [kind, reader.bytes()];
    else reader.skip(tag & 7);
  }
}

export async function decodeSnapshot(clock: Clock, snapshot: Buffer): Promise<Tables> {
  const tables = new Tables();
  await forEachSliced(clock, fieldsOf(snapshot), ([kind, bytes]) => {
    const object = CODECS[kind].decode(bytes);
    tables.put(kind, object.id, object);
  });
  return tables;
}
