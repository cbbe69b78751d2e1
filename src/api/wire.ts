// Protobuf primitives for the generated codecs. ts-proto's own go through BigInt and a list of chunks, which
// dominates a manager's profile, and they throw on a 64-bit value above 2^53, which a stock leader can commit.

const TWO_TO_32 = 2 ** 32;
const INT64_MAX = 2n ** 63n - 1n;
const UINT64_MAX = 2n ** 64n - 1n;

export interface Codec<T> {
  encode(message: T, writer?: BinaryWriter): BinaryWriter;
  decode(input: BinaryReader | Uint8Array, length?: number): T;
}

export function encode<T>(codec: Codec<T>, message: T): Buffer {
  return codec.encode(message).finish();
}

function varintLength(value: number): number {
  return value < 0x80 ? 1 : value < 0x4000 ? 2 : value < 0x20_0000 ? 3 : value < 0x1000_0000 ? 4 : 5;
}

export class BinaryWriter {
  #buffer: Buffer;
  #position = 0;
  readonly #forks: number[] = [];

  constructor(expectedSize = 256) {
    this.#buffer = Buffer.allocUnsafe(expectedSize);
  }

  get length(): number {
    return this.#position;
  }

  finish(): Buffer {
    return this.#buffer.subarray(0, this.#position);
  }

  /** Takes back all after `length`, so what `finish` has given must be out of use. */
  truncate(length: number): void {
    this.#position = length;
    this.#forks.length = 0;
  }

  /** Starts a nested message, guessing that its length fits one byte. */
  fork(): this {
    this.#reserve(1);
    this.#forks.push(++this.#position);
    return this;
  }

  join(): this {
    const start = this.#forks.pop() as number;
    const length = this.#position - start;
    const extra = varintLength(length) - 1;
    if (extra > 0) {
      this.#reserve(extra);
      this.#buffer.copyWithin(start + extra, start, this.#position);
    }
    this.#position = this.#varint(length, start - 1) + length;
    return this;
  }

  uint32(value: number): this {
    this.#reserve(5);
    this.#position = this.#varint(value >>> 0, this.#position);
    return this;
  }

  int32(value: number): this {
    return value < 0 ? this.int64(value) : this.uint32(value);
  }

  int64(value: number | string): this {
    return this.#integer(value, INT64_MAX);
  }

  uint64(value: number | string): this {
    return this.#integer(value, UINT64_MAX);
  }

  bool(value: boolean): this {
    return this.uint32(value ? 1 : 0);
  }

  float(value: number): this {
    this.#reserve(4);
    this.#position = this.#buffer.writeFloatLE(value, this.#position);
    return this;
  }

  double(value: number): this {
    this.#reserve(8);
    this.#position = this.#buffer.writeDoubleLE(value, this.#position);
    return this;
  }

  string(value: string): this {
    if (value.length < 64 && this.#shortAscii(value)) return this;
    const length = Buffer.byteLength(value);
    this.uint32(length).#reserve(length);
    this.#position += this.#buffer.write(value, this.#position);
    return this;
  }

  bytes(value: Uint8Array): this {
    return this.uint32(value.length).raw(value);
  }

  raw(value: Uint8Array): this {
    this.#reserve(value.length);
    this.#buffer.set(value, this.#position);
    this.#position += value.length;
    return this;
  }

  #shortAscii(value: string): boolean {
    this.#reserve(value.length + 1);
    const buffer = this.#buffer;
    let position = this.#position;
    buffer[position++] = value.length;
    for (let i = 0; i < value.length; i++) {
      const code = value.charCodeAt(i);
      if (code > 0x7f) return false;
      buffer[position++] = code;
    }
    this.#position = position;
    return true;
  }

  /** The largest int64 reads as 2^63, so clamping writes it back as it came. */
  #integer(value: number | string, max: bigint): this {
    if (typeof value === 'number' && value >= 0 && value < TWO_TO_32) return this.uint32(value);
    const wide = BigInt(typeof value === 'number' ? Math.trunc(value) : value);
    let rest = BigInt.asUintN(64, wide > max ? max : wide);
    this.#reserve(10);
    for (; rest > 0x7fn; rest >>= 7n) this.#buffer[this.#position++] = Number(rest & 0x7fn) | 0x80;
    this.#buffer[this.#position++] = Number(rest);
    return this;
  }

  #varint(value: number, start: number): number {
    let position = start;
    let rest = value;
    for (; rest > 0x7f; rest >>>= 7) this.#buffer[position++] = (rest & 0x7f) | 0x80;
    this.#buffer[position++] = rest;
    return position;
  }

  #reserve(bytes: number): void {
    if (this.#position + bytes <= this.#buffer.length) return;
    const grown = Buffer.allocUnsafe(Math.max(this.#buffer.length * 2, this.#position + bytes + 64));
    this.#buffer.copy(grown, 0, 0, this.#position);
    this.#buffer = grown;
  }
}

export class BinaryReader {
  pos = 0;
  readonly len: number;
  readonly buffer: Buffer;

  constructor(bytes: Uint8Array) {
    this.buffer = Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    this.len = bytes.length;
  }

  uint32(): number {
    let value = 0;
    for (let shift = 0; shift < 70; shift += 7) {
      const byte = this.#byte();
      if (shift < 32) value |= (byte & 0x7f) << shift;
      if (byte < 0x80) return value >>> 0;
    }
    throw new RangeError('invalid protobuf: a varint is longer than ten bytes');
  }

  int32(): number {
    return this.uint32() | 0;
  }

  /** A number where that is exact. */
  uint64(): number | bigint {
    let value = 0;
    for (let scale = 1; scale < 2 ** 49; scale *= 128) {
      const byte = this.#byte();
      value += (byte & 0x7f) * scale;
      if (byte < 0x80) return value;
    }
    let wide = BigInt(value);
    for (let shift = 49n; shift < 70n; shift += 7n) {
      const byte = this.#byte();
      wide |= BigInt(byte & 0x7f) << shift;
      if (byte < 0x80) return BigInt.asUintN(64, wide);
    }
    throw new RangeError('invalid protobuf: a varint is longer than ten bytes');
  }

  int64(): number | bigint {
    const value = this.uint64();
    return typeof value === 'number' ? value : BigInt.asIntN(64, value);
  }

  bool(): boolean {
    return Boolean(this.uint64());
  }

  float(): number {
    return this.buffer.readFloatLE(this.advance(4));
  }

  double(): number {
    return this.buffer.readDoubleLE(this.advance(8));
  }

  string(): string {
    return this.buffer.toString(undefined, this.advance(this.uint32()), this.pos);
  }

  /** A view of the input, not a copy. */
  bytes(): Buffer {
    return this.buffer.subarray(this.advance(this.uint32()), this.pos);
  }

  /** Returns a copy of the skipped value, since it is kept as an unknown field. */
  skip(wireType: number): Buffer {
    const start = this.pos;
    if (wireType === 0) this.uint32();
    else if (wireType === 1) this.advance(8);
    else if (wireType === 2) this.advance(this.uint32());
    else if (wireType === 5) this.advance(4);
    else throw new RangeError(`invalid protobuf: wire type ${wireType}`);
    return Buffer.from(this.buffer.subarray(start, this.pos));
  }

  /** Moves on by `bytes`, and returns where they start. */
  advance(bytes: number): number {
    const start = this.pos;
    if (start + bytes > this.len) throw new RangeError('invalid protobuf: the message is cut short');
    this.pos += bytes;
    return start;
  }

  #byte(): number {
    return this.buffer[this.advance(1)] as number;
  }
}
