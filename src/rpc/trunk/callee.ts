// The serving end of a trunk.
import type { Duplex } from 'node:stream';
import type { Caller } from '../../api/calls.js';
import { resourceExhausted, unimplemented } from '../../api/errors.js';
import type { TrunkFrame } from '../../api/starling.js';
import { ALL_METHODS } from '../catalog.js';
import type { Method } from '../local.js';
import { GONE, IncomingCall, type ServingOptions, statusOf } from '../serving.js';
import { Inflow, Outflow } from './flow.js';
import { FrameWriter, readFrames } from './framing.js';

const METHODS = new Map(ALL_METHODS.map((method): [string, Method] => [method.path, { ...method, raw: true }]));
/** Room for a frame's other fields. */
const FRAME_OVERHEAD = 16 * 1024;
const NO_MESSAGE = Buffer.alloc(0);

export interface CalleeOptions extends ServingOptions {
  /** Throws to refuse the call. */
  identify(metadata: Readonly<Record<string, string>>): Caller;
}

interface Served {
  readonly call: IncomingCall;
  readonly requests: Inflow | undefined;
  readonly responses: Outflow | undefined;
}

export class Callee {
  readonly #served = new Map<number, Served>();
  readonly #writer: FrameWriter;
  #finishing = false;

  constructor(
    private readonly socket: Duplex,
    private readonly options: CalleeOptions,
  ) {
    this.#writer = new FrameWriter(socket);
    this.#writer.send({});
    readFrames(socket, options.maxMessageBytes + FRAME_OVERHEAD, (frame) => this.#take(frame));
    socket.once('close', () => {
      for (const id of this.#served.keys()) this.#forget(id);
    });
  }

  /** Closes the connection once no call is open. */
  finish(): void {
    this.#finishing = true;
    if (this.#served.size > 0) return;
    this.#writer.flush();
    this.socket.end();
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
      const method = METHODS.get(path);
      if (!method) throw unimplemented(`this node does not serve ${path}`);
      if (this.#served.size >= maxCallsPerConnection) throw resourceExhausted('too many calls on one connection');
      call = new IncomingCall(identify(metadata));
      const requests = method.requestStream
        ? new Inflow((credit) => this.#writer.send({ call: id, credit }))
        : undefined;
      const responses = method.responseStream ? new Outflow() : undefined;
      this.#served.set(id, { call, requests, responses });
      const output = invoke(method, requests?.messages ?? message, call);
      const send = (response: Buffer): Buffer => {
        this.#writer.send({ call: id, message: response });
        return response;
      };
      if (responses) await responses.pump(output as AsyncIterable<Buffer>, send, call.signal);
      this.#writer.send({ call: id, message: responses ? undefined : ((await output) as Buffer), end: true });
    } catch (error) {
      if (!call?.gone) this.#writer.send({ call: id, end: true, ...statusOf(error, path, log) });
    }
    this.#forget(id);
  }

  #forget(id: number): void {
    const served = this.#served.get(id);
    this.#served.delete(id);
    // A cancelled stream must not look like one that the caller finished.
    served?.requests?.messages.abort(GONE);
    served?.call.leave();
    if (this.#finishing) this.finish();
  }
}
