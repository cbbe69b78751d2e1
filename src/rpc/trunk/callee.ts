// The serving end of a trunk.
import type { Duplex } from 'node:stream';
import { resourceExhausted, unimplemented } from '../../api/errors.js';
import type { TrunkFrame } from '../../api/starling.js';
import { RAW_METHODS } from '../catalog.js';
import { GONE, type Identify, IncomingCall, PIECE_BYTES, piecesOf, type ServingOptions, statusOf } from '../serving.js';
import { Inflow, LOG_WINDOW_BYTES, Outflow } from './flow.js';
import { FrameWriter, readFrames } from './framing.js';

/** Room for a frame's other fields. */
const FRAME_OVERHEAD = 16 * 1024;
const LOG_STREAM = /\/(Subscribe|Read)Logs$/;
const NO_MESSAGE = Buffer.alloc(0);
const MAX_UNSENT_BYTES = 4 * 1024 * 1024;

export interface CalleeOptions extends ServingOptions {
  readonly identify: Identify;
}

interface Served {
  readonly call: IncomingCall;
  readonly requests: Inflow | undefined;
  responses?: Outflow;
}

export class Callee {
  readonly #served = new Map<number, Served>();
  readonly #writer: FrameWriter;

  constructor(
    socket: Duplex,
    private readonly options: CalleeOptions,
  ) {
    this.#writer = new FrameWriter(socket);
    this.#writer.send({});
    readFrames(socket, options.maxMessageBytes + FRAME_OVERHEAD, (frame) => this.#take(frame));
    // A caller that does not read its answers gets no more of them. Callers never pause, so this cannot deadlock.
    socket.on('data', () => socket.writableLength > MAX_UNSENT_BYTES && socket.pause());
    socket.on('drain', () => socket.resume());
    socket.once('close', () => {
      for (const id of this.#served.keys()) this.#forget(id);
    });
  }

  /** Asks the caller to make no more calls, and to close the connection once it has its answers. */
  finish(): void {
    this.#writer.send({ end: true });
  }

  #take(frame: TrunkFrame): void {
    if (frame.path !== '') {
      if (this.#served.has(frame.call)) throw new RangeError(`call ${frame.call} is already open`);
      void this.#serve(frame);
      return;
    }
    const served = this.#served.get(frame.call);
    if (frame.credit > 0) served?.responses?.grant(frame.credit);
    if (frame.message) served?.requests?.receive(frame.message);
    if (frame.end) served?.requests?.messages.end();
    if (frame.cancel) this.#forget(frame.call);
  }

  async #serve({ call: id, path, metadata, message = NO_MESSAGE }: TrunkFrame): Promise<void> {
    const { invoke, identify, log, maxCallsPerConnection } = this.options;
    let call: IncomingCall | undefined;
    try {
      const method = RAW_METHODS.get(path);
      if (!method) throw unimplemented(`this node does not serve ${path}`);
      if (this.#served.size >= maxCallsPerConnection) throw resourceExhausted('too many calls on one connection');
      call = new IncomingCall(identify((name) => metadata[name]));
      const requests = method.requestStream
        ? new Inflow((credit) => this.#writer.send({ call: id, credit }))
        : undefined;
      const served: Served = { call, requests };
      this.#served.set(id, served);
      const output = invoke(method, requests?.messages ?? message, call);
      const answer = method.responseStream ? undefined : ((await output) as Buffer);
      if (answer && answer.length <= PIECE_BYTES) this.#writer.send({ call: id, message: answer, end: true });
      else await this.#stream(id, path, served, answer ? piecesOf(answer) : (output as AsyncIterable<Buffer>));
    } catch (error) {
      if (!call?.gone) this.#writer.send({ call: id, end: true, ...statusOf(error, path, log) });
    }
    this.#forget(id);
  }

  async #stream(id: number, path: string, served: Served, messages: AsyncIterable<Buffer>): Promise<void> {
    const send = (message: Buffer): Buffer => {
      this.#writer.send({ call: id, message });
      return message;
    };
    served.responses = new Outflow(LOG_STREAM.test(path) ? LOG_WINDOW_BYTES : undefined);
    await served.responses.pump(messages, send, served.call.signal);
    this.#writer.send({ call: id, end: true });
  }

  #forget(id: number): void {
    const served = this.#served.get(id);
    this.#served.delete(id);
    // A cancelled stream must not look like one that the caller finished.
    served?.requests?.messages.abort(GONE);
    served?.call.leave();
  }
}
