// The calling end of a trunk, for the life of one socket.
import type { Duplex } from 'node:stream';
import { ApiError, Code, resourceExhausted, unavailable } from '../../api/errors.js';
import type { TrunkFrame } from '../../api/starling.js';
import { systemClock } from '../../runtime/clock.js';
import { childController, onAbort } from '../../runtime/signals.js';
import { concatSliced } from '../../runtime/waiting.js';
import { decodeResponse, encodeRequest, Unreachable } from '../calling.js';
import type { ConnectionCallOptions } from '../connection.js';
import { CANCELED, type Method } from '../local.js';
import { MAX_REQUEST_BYTES } from '../serving.js';
import { costOf, Inflow, Outflow } from './flow.js';
import { FrameWriter, readFrames } from './framing.js';

/** Where a call's responses go. `end` is called once. */
interface Receiver {
  message(bytes: Buffer, last: boolean): void;
  end(error?: ApiError): void;
}

interface Open {
  readonly receiver: Receiver;
  readonly requests: Outflow | undefined;
  release(): void;
}

/** The callee would close the connection over a longer request, with every other call on it. */
function serialize(method: Method, request: unknown): Buffer {
  const bytes = encodeRequest(method, request);
  if (bytes.length <= MAX_REQUEST_BYTES) return bytes;
  throw resourceExhausted(`the request to ${method.name} is over ${MAX_REQUEST_BYTES} bytes`);
}

export class Trunk {
  readonly #open = new Map<number, Open>();
  readonly #writer: FrameWriter;
  #lastId = 0;
  #finishing = false;

  /** `onAccepted` is called when the callee has said that it takes calls. */
  constructor(
    private readonly socket: Duplex,
    private readonly address: string,
    onAccepted: () => void,
  ) {
    this.#writer = new FrameWriter(socket);
    readFrames(socket, Number.POSITIVE_INFINITY, (frame) => {
      if (frame.call !== 0) this.#take(frame);
      else if (frame.end) this.finish();
      else onAccepted();
    });
    socket.once('close', () => this.#failAll(unavailable(`the connection to ${address} was lost`)));
  }

  get usable(): boolean {
    return this.socket.writable && !this.#finishing;
  }

  call(method: Method, input: unknown, options: ConnectionCallOptions): Promise<unknown> | AsyncIterable<unknown> {
    return method.responseStream ? this.#stream(method, input, options) : this.#single(method, input, options);
  }

  /** Closes the connection once no call is open. */
  finish(): void {
    this.#finishing = true;
    if (this.#open.size === 0) this.socket.destroy();
  }

  close(): void {
    this.#failAll(CANCELED);
    this.socket.destroy();
  }

  async #single(method: Method, input: unknown, options: ConnectionCallOptions): Promise<unknown> {
    const pieces: Buffer[] = [];
    await new Promise<void>((resolve, reject) => {
      const id = this.#start(method, input, options, {
        message: (piece, last) => {
          pieces.push(piece);
          if (!last) this.#writer.send({ call: id, credit: costOf(piece) });
        },
        end: (error) => (error ? reject(error) : resolve()),
      });
    });
    return decodeResponse(
      method,
      pieces.length === 1 ? (pieces[0] as Buffer) : await concatSliced(systemClock, pieces),
    );
  }

  async *#stream(method: Method, input: unknown, options: ConnectionCallOptions): AsyncGenerator<unknown> {
    const responses = new Inflow((credit) => this.#writer.send({ call: id, credit }));
    const id = this.#start(method, input, options, {
      message: (bytes) => responses.receive(bytes),
      end: (error) => responses.messages.end(error),
    });
    try {
      for await (const bytes of responses.messages) yield decodeResponse(method, bytes);
    } finally {
      this.#cancel(id, CANCELED);
    }
  }

  #start(method: Method, input: unknown, options: ConnectionCallOptions, receiver: Receiver): number {
    const { metadata = {}, signal, timeoutMs } = options;
    if (signal?.aborted) throw CANCELED;
    if (!this.usable) throw new Unreachable(`the connection to ${this.address} was lost`);
    const id = ++this.#lastId;
    const message = method.requestStream ? undefined : serialize(method, input);
    this.#writer.send({ call: id, path: method.path, metadata, message }, true);
    const withdraw = onAbort(signal, () => this.#cancel(id, CANCELED));
    const late = (): void =>
      this.#cancel(id, new ApiError(Code.DeadlineExceeded, `${this.address} did not answer in time`));
    const timer = timeoutMs === undefined ? undefined : setTimeout(late, timeoutMs);
    const upload = method.requestStream ? { flow: new Outflow(), life: childController() } : undefined;
    const release = (): void => {
      withdraw();
      clearTimeout(timer);
      upload?.life.abort();
    };
    this.#open.set(id, { receiver, requests: upload?.flow, release });
    const send = (request: unknown): Buffer => {
      const bytes = serialize(method, request);
      this.#writer.send({ call: id, message: bytes });
      return bytes;
    };
    upload?.flow.pump(input as AsyncIterable<unknown>, send, upload.life.signal).then(
      () => this.#writer.send({ call: id, end: true }),
      () => this.#cancel(id, CANCELED),
    );
    return id;
  }

  #take({ call, credit, message, end, code, details }: TrunkFrame): void {
    const open = this.#open.get(call);
    if (credit > 0) open?.requests?.grant(credit);
    if (message) open?.receiver.message(message, end);
    if (end) this.#end(call, code === 0 ? undefined : new ApiError(code as Code, details));
  }

  #cancel(id: number, error: ApiError): void {
    if (this.#open.has(id)) this.#writer.send({ call: id, cancel: true });
    this.#end(id, error);
  }

  #end(id: number, error: ApiError | undefined): void {
    const open = this.#open.get(id);
    this.#open.delete(id);
    open?.release();
    open?.receiver.end(error);
    if (this.#finishing) this.finish();
  }

  #failAll(error: ApiError): void {
    for (const id of this.#open.keys()) this.#end(id, error);
  }
}
