// How the Engine frames its streams. Memory stays bounded whatever it sends.
import type { Readable } from 'node:stream';

const MAX_JSON_LINE_BYTES = 4 * 1024 * 1024;
const HEADER_BYTES = 8;
const PIECE_BYTES = 2048;
const NEWLINE = 0x0a;

/** Splits bytes after each newline. A line longer than `maxBytes` comes in pieces of that size. */
export class LineSplitter {
  #held: Buffer[] = [];
  #heldBytes = 0;

  constructor(private readonly maxBytes: number) {}

  push(chunk: Buffer): Buffer[] {
    const lines: Buffer[] = [];
    for (let start = 0; start < chunk.length; ) {
      const window = chunk.subarray(start, start + this.maxBytes - this.#heldBytes);
      const newline = window.indexOf(NEWLINE);
      const piece = newline < 0 ? window : window.subarray(0, newline + 1);
      this.#held.push(piece);
      this.#heldBytes += piece.length;
      start += piece.length;
      if (newline >= 0 || this.#heldBytes === this.maxBytes) lines.push(...this.flush());
    }
    return lines;
  }

  /** The unfinished line, if there is one. */
  flush(): Buffer[] {
    const held = this.#held;
    this.#held = [];
    this.#heldBytes = 0;
    return held.length > 1 ? [Buffer.concat(held)] : held;
  }
}

/** A chunk of short lines costs many times its size once it is split, so a reader that may stall splits little at a time. */
export async function* inSmallPieces(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  for await (const chunk of chunks) {
    for (let at = 0; at < chunk.length; at += PIECE_BYTES) yield chunk.subarray(at, at + PIECE_BYTES);
  }
}

/** Skips any line that is not a JSON object. */
export async function* jsonLines<T>(chunks: AsyncIterable<Buffer>): AsyncGenerator<T> {
  const splitter = new LineSplitter(MAX_JSON_LINE_BYTES);
  for await (const chunk of chunks) yield* splitter.push(chunk).flatMap(parseObject<T>);
  yield* splitter.flush().flatMap(parseObject<T>);
}

function parseObject<T>(line: Buffer): T[] {
  try {
    const value: unknown = JSON.parse(line.toString());
    return typeof value === 'object' && value !== null ? [value as T] : [];
  } catch {
    return [];
  }
}

export enum FrameStream {
  Stdin = 0,
  Stdout = 1,
  Stderr = 2,
  /** The Engine's own error, which ends the stream. */
  Failure = 3,
}

export interface Frame {
  readonly stream: FrameStream;
  readonly data: Buffer;
  /** Whether this is the rest of a frame that was too long to hold. */
  readonly continued: boolean;
}

/** Reads the output of a container without a TTY: each frame is a stream number, three zeros, a length and data. */
export class Demultiplexer {
  #buffer: Buffer = Buffer.alloc(0);
  #frame: { readonly stream: FrameStream; left: number; continued: boolean } | undefined;

  constructor(private readonly maxBytes = 1024 * 1024) {}

  /** Whether the input so far ends inside a frame. */
  get unfinished(): boolean {
    return this.#frame !== undefined || this.#buffer.length > 0;
  }

  push(chunk: Buffer): Frame[] {
    this.#buffer = this.#buffer.length > 0 ? Buffer.concat([this.#buffer, chunk]) : chunk;
    const frames: Frame[] = [];
    for (;;) {
      if (!this.#frame) {
        if (this.#buffer.length < HEADER_BYTES) return frames;
        const header = this.#take(HEADER_BYTES);
        const stream = header.readUInt32LE(0);
        if (stream > FrameStream.Failure) throw new Error('the Docker Engine sent a stream with a bad frame header');
        this.#frame = { stream, left: header.readUInt32BE(4), continued: false };
      }
      const frame = this.#frame;
      const size = Math.min(frame.left, this.maxBytes);
      if (this.#buffer.length < size) return frames;
      frames.push({ stream: frame.stream, data: this.#take(size), continued: frame.continued });
      frame.left -= size;
      frame.continued = true;
      if (frame.left === 0) this.#frame = undefined;
    }
  }

  #take(bytes: number): Buffer {
    const taken = this.#buffer.subarray(0, bytes);
    this.#buffer = this.#buffer.subarray(bytes);
    return taken;
  }
}

/** Undefined if it is longer than the limit. For a short body this costs far less than to iterate over the stream. */
export function readWhole(body: Readable, maxBytes: number): Promise<Buffer | undefined> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    const cutShort = (): void => reject(body.errored ?? new Error('it closed the connection'));
    if (body.destroyed) return cutShort();
    body.on('data', (chunk: Buffer) => {
      size += chunk.length;
      if (size <= maxBytes) return void chunks.push(chunk);
      resolve(undefined);
      body.destroy();
    });
    body.on('end', () => resolve(Buffer.concat(chunks))).on('error', reject);
    body.on('close', () => body.readableEnded || cutShort());
  });
}
