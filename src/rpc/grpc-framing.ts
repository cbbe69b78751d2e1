// What gRPC puts into an HTTP/2 stream: messages behind a length, a deadline, and the text of a status.
import { gunzipSync, inflateSync } from 'node:zlib';
import { ApiError, Code, errnoOf, resourceExhausted, unimplemented } from '../api/errors.js';

const PREFIX_BYTES = 5;
const INFLATERS = new Map([
  ['gzip', gunzipSync],
  ['deflate', inflateSync],
]);
const MS_PER_UNIT: Readonly<Record<string, number>> = { H: 3_600_000, M: 60_000, S: 1000, m: 1, u: 1e-3, n: 1e-6 };

export const malformed = (problem: string): ApiError => new ApiError(Code.Internal, problem);

/** `length` is that of the whole message, if these are only its first bytes. */
export function framed(message: Buffer, length = message.length): Buffer {
  const frame = Buffer.allocUnsafe(PREFIX_BYTES + message.length);
  frame[0] = 0;
  frame.writeUInt32BE(length, 1);
  frame.set(message, PREFIX_BYTES);
  return frame;
}

/** Cuts the chunks of one stream into messages. One that is too long is refused by its prefix, before it is held. */
export class MessageReader {
  #chunks: Buffer[] = [];
  #held = 0;
  #needed = PREFIX_BYTES;

  /** `encoding` is that of the messages which say that they are compressed. */
  constructor(
    private readonly maxBytes: number,
    private readonly encoding = 'identity',
  ) {}

  /** One at a time, since a small chunk can inflate to many large messages. */
  *take(chunk: Buffer): Generator<Buffer> {
    this.#held += chunk.length;
    if (chunk.length === 0 || (this.#chunks.push(chunk) > 1 && this.#held < this.#needed)) return;
    let rest = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks, this.#held);
    for (;;) {
      this.#needed = PREFIX_BYTES + (rest.length < PREFIX_BYTES ? 0 : rest.readUInt32BE(1));
      if (this.#needed - PREFIX_BYTES > this.maxBytes) throw this.#tooLong();
      if (rest.length < this.#needed) break;
      const body = rest.subarray(PREFIX_BYTES, this.#needed);
      yield rest[0] === 0 ? body : this.#inflate(body);
      rest = rest.subarray(this.#needed);
    }
    this.#held = rest.length;
    this.#chunks = rest.length > 0 ? [rest] : [];
  }

  /** The stream has ended. */
  end(): void {
    if (this.#held > 0) throw malformed('the request ends in the middle of a message');
  }

  #inflate(body: Buffer): Buffer {
    const inflate = INFLATERS.get(this.encoding);
    if (!inflate) throw unimplemented(`a message is compressed with ${this.encoding}: use gzip, deflate or nothing`);
    try {
      return inflate(body, { maxOutputLength: this.maxBytes });
    } catch (error) {
      throw errnoOf(error) === 'ERR_BUFFER_TOO_LARGE'
        ? this.#tooLong()
        : malformed(`a message is not valid ${this.encoding}`);
    }
  }

  #tooLong(): ApiError {
    return resourceExhausted(`a message of the request is over the limit of ${this.maxBytes} bytes`);
  }
}

/** The value of a `grpc-timeout` header. */
export function timeoutMsOf(header: string): number {
  const [, digits, unit = ''] = /^(\d{1,9})([HMSmun])$/.exec(header) ?? [];
  if (!digits) throw malformed('grpc-timeout is not a number with a unit, such as 500m');
  return Number(digits) * (MS_PER_UNIT[unit] as number);
}

/** The value of a `grpc-message` header, which holds only printable ASCII, and no space at either end. */
export const statusText = (details: string): string =>
  details.replace(/[^ -$&-~]+|^ | $/g, (text) => encodeURIComponent(text));
