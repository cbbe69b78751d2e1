// Frames on a socket. All that is sent in one go leaves in one write.
import type { Duplex } from 'node:stream';
import { TrunkFrame } from '../../api/starling.js';
import { BinaryWriter } from '../../api/wire.js';
import { BoundedReader } from '../decoding.js';

/** The name of the protocol in the TLS handshake. */
export const TRUNK_PROTOCOL = 'starling.trunk.1';

const PREFIX_BYTES = 4;
const MAX_FIELDS = 200;
const BLANK_PREFIX = Buffer.alloc(PREFIX_BYTES);
const BLANK_FRAME = TrunkFrame.create();

export class FrameWriter {
  #writer: BinaryWriter | undefined;
  #starts: number[] = [];

  constructor(private readonly socket: Duplex) {}

  /** An `unhurried` frame may wait until the event loop has served other sockets, which may add to it. */
  send(frame: Partial<TrunkFrame>, unhurried = false): void {
    if (!this.#writer) {
      this.#writer = new BinaryWriter(Math.max(1024, (frame.message?.length ?? 0) + 512));
      if (unhurried) setImmediate(this.flush);
      else process.nextTick(this.flush);
    }
    this.#starts.push(this.#writer.length);
    TrunkFrame.encode({ ...BLANK_FRAME, ...frame }, this.#writer.raw(BLANK_PREFIX));
  }

  readonly flush = (): void => {
    const bytes = this.#writer?.finish();
    if (!bytes) return;
    let end = bytes.length;
    for (let start = this.#starts.pop(); start !== undefined; start = this.#starts.pop()) {
      bytes.writeUInt32BE(end - start - PREFIX_BYTES, start);
      end = start;
    }
    this.#writer = undefined;
    if (this.socket.writable) this.socket.write(bytes);
  };
}

/** A frame that is too long or cannot be read, or an error from `onFrame`, destroys the socket. */
export function readFrames(socket: Duplex, maxFrameBytes: number, onFrame: (frame: TrunkFrame) => void): void {
  let chunks: Buffer[] = [];
  let held = 0;
  let needed = PREFIX_BYTES;

  function take(bytes: Buffer): void {
    let start = 0;
    while (!socket.destroyed) {
      held = bytes.length - start;
      needed = PREFIX_BYTES + (held < PREFIX_BYTES ? 0 : bytes.readUInt32BE(start));
      if (needed > maxFrameBytes) throw new RangeError(`a frame is over ${maxFrameBytes} bytes`);
      if (held < needed) break;
      onFrame(TrunkFrame.decode(new BoundedReader(bytes.subarray(start + PREFIX_BYTES, start + needed), MAX_FIELDS)));
      start += needed;
    }
    chunks = held > 0 ? [bytes.subarray(start)] : [];
  }

  socket.on('data', (chunk: Buffer) => {
    held += chunk.length;
    if (chunks.push(chunk) > 1 && held < needed) return;
    try {
      take(chunks.length === 1 ? chunk : Buffer.concat(chunks, held));
    } catch (error) {
      socket.destroy(error as Error);
    }
  });
}
