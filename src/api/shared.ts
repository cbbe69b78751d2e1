// The tasks of a service carry equal specs. These codecs decode, hold and encode each such value once.
import { type BinaryReader, type BinaryWriter, type Codec, encode } from './wire.js';

type ByBytes = Map<string, WeakRef<object>>;

const encoded = new WeakMap<object, Buffer>();
/** A value is remembered for as long as some task holds it. */
const decoded = new Map<Codec<object>, ByBytes>();
const forgotten = new FinalizationRegistry<[ByBytes, string]>(([known, key]) => {
  if (!known.get(key)?.deref()) known.delete(key);
});

/** Turns a later change, which would leave the remembered bytes stale, into an error. */
function deepFreeze(value: unknown): void {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return;
  for (const child of Object.values(Object.freeze(value))) deepFreeze(child);
}

/** Writes the message's length too. */
export function encodeShared<T extends object>(codec: Codec<T>, message: T, writer: BinaryWriter): BinaryWriter {
  let bytes = encoded.get(message);
  if (!bytes) {
    const pooled = encode(codec, message);
    // Its own allocation, or it would keep a whole pooled slab alive.
    bytes = Buffer.allocUnsafeSlow(pooled.length);
    bytes.set(pooled);
    deepFreeze(message);
    encoded.set(message, bytes);
  }
  return writer.bytes(bytes);
}

export function decodeShared<T extends object>(codec: Codec<T>, reader: BinaryReader, length: number): T {
  let known = decoded.get(codec);
  if (!known) {
    known = new Map();
    decoded.set(codec, known);
  }
  const start = reader.advance(length);
  const key = reader.buffer.toString('latin1', start, reader.pos);
  let message = known.get(key)?.deref() as T | undefined;
  if (!message) {
    message = codec.decode(reader.buffer.subarray(start, reader.pos));
    deepFreeze(message);
    known.set(key, new WeakRef(message));
    forgotten.register(message, [known, key]);
  }
  return message;
}
