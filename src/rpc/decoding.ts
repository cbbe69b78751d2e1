// Between the bytes that arrive at a server and the messages that its handlers take.
import { invalidArgument, messageOf } from '../api/errors.js';
import { rpcPolicy } from '../api/rpcs.js';
import { BinaryReader, BinaryWriter, type Codec, encode } from '../api/wire.js';
import type { Clock } from '../runtime/clock.js';
import { mapSliced } from '../runtime/waiting.js';
import type { Invoke, Method } from './local.js';

const OBJECTS_PER_SLICE = 200;
/** One large object in a sample must not reserve gigabytes. */
const MAX_FIRST_BYTES = 128 * 1024 * 1024;

const MAX_FIELDS = 400_000;

/** Two bytes can make an object, so a limit on bytes does not bound what decoding costs. */
export class BoundedReader extends BinaryReader {
  #reads = 0;

  constructor(
    bytes: Buffer,
    private readonly maxFields: number,
  ) {
    super(bytes);
  }

  override uint32(): number {
    // A field takes a read for its tag, and most take one for their length.
    if (++this.#reads > 2 * this.maxFields) throw new RangeError(`it has more than ${this.maxFields} fields`);
    return super.uint32();
  }
}

/** The audit log reads the same bytes as the handler. Nodes' traffic is read once, and is spared the bookkeeping. */
const decoded = new WeakMap<Buffer, unknown>();

export function decodeRequest({ requestType, name, path }: Method, input: unknown): unknown {
  const bytes = input as Buffer;
  const shared = bytes.length > 0 && rpcPolicy(path).audited;
  if (shared && decoded.has(bytes)) return decoded.get(bytes);
  try {
    const request = requestType.decode(new BoundedReader(bytes, MAX_FIELDS));
    if (shared) decoded.set(bytes, request);
    return request;
  } catch (error) {
    throw invalidArgument(`the request to ${name} cannot be read: ${messageOf(error)}`);
  }
}

async function* mapped(source: unknown, convert: (item: unknown) => unknown): AsyncGenerator<unknown> {
  for await (const item of source as AsyncIterable<unknown>) yield convert(item);
}

/** A long listing is encoded in slices: joined end to end, messages merge their lists. */
async function encodeInSlices(clock: Clock, codec: Codec<unknown>, field: string, list: unknown[]): Promise<Buffer> {
  const starts = Array.from({ length: Math.ceil(list.length / OBJECTS_PER_SLICE) }, (_, i) => i * OBJECTS_PER_SLICE);
  // One buffer of about the right size, since the slices' own would hold the answer several times over.
  const sample = encode(codec, { [field]: starts.map((start) => list[start]) });
  const writer = new BinaryWriter(Math.min(Math.ceil(sample.length * OBJECTS_PER_SLICE * 1.25), MAX_FIRST_BYTES));
  await mapSliced(clock, starts, (start) =>
    codec.encode({ [field]: list.slice(start, start + OBJECTS_PER_SLICE) }, writer),
  );
  return writer.finish();
}

function encodeResponse(clock: Clock, codec: Codec<unknown>, response: object): Buffer | Promise<Buffer> {
  const [field, other] = Object.keys(response);
  const list = field && !other && (response as Record<string, unknown>)[field];
  const isLong = field && Array.isArray(list) && list.length > OBJECTS_PER_SLICE;
  return isLong ? encodeInSlices(clock, codec, field, list) : encode(codec, response);
}

/** Lets handlers answer raw methods too. */
export function decoding(clock: Clock, invoke: Invoke): Invoke {
  return (method, input, call) => {
    if (!method.raw) return invoke(method, input, call);
    const request = method.requestStream
      ? mapped(input, (bytes) => decodeRequest(method, bytes))
      : decodeRequest(method, input);
    const output = invoke(method, request, call);
    if (method.responseStream) return mapped(output, (message) => encode(method.responseType, message));
    return Promise.resolve(output).then((response) => encodeResponse(clock, method.responseType, response as object));
  };
}
