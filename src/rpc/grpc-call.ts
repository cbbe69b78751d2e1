// One gRPC call, as the HTTP/2 stream that carries it.

import type { IncomingHttpHeaders, OutgoingHttpHeaders, ServerHttp2Stream } from 'node:http2';
import { ApiError, Code, unimplemented } from '../api/errors.js';
import { systemClock, type Timer } from '../runtime/clock.js';
import type { Turnstile } from '../runtime/turnstile.js';
import { framed, MessageReader, malformed, statusText, timeoutMsOf } from './grpc-framing.js';
import type { Method } from './local.js';
import { GONE, type Identify, IncomingCall, PIECE_BYTES, piecesOf, type ServingOptions, statusOf } from './serving.js';
import { pump } from './streams.js';

const HEADERS = { ':status': 200, 'content-type': 'application/grpc+proto' };
const WITH_TRAILERS = { waitForTrailers: true, sendDate: false };
const ONLY_TRAILERS = { endStream: true, sendDate: false };
const OK = { 'grpc-status': '0' };
const LATE = new ApiError(Code.DeadlineExceeded, 'the call passed its deadline');

export class GrpcCall {
  #call: IncomingCall | undefined;
  #deadline: Timer | undefined;
  #over = false;
  readonly #path: string;
  readonly #reader: MessageReader;

  constructor(
    private readonly stream: ServerHttp2Stream,
    private readonly headers: IncomingHttpHeaders,
    private readonly options: ServingOptions,
    private readonly openings: Turnstile,
  ) {
    this.#path = headers[':path'] ?? '';
    this.#reader = new MessageReader(options.maxMessageBytes, this.#header('grpc-encoding'));
    const leave = (): void => this.#leave();
    stream.on('aborted', leave).on('close', leave);
  }

  async serve(method: Method | undefined, identify: Identify): Promise<void> {
    try {
      if (!method) throw unimplemented(`this node does not serve ${this.#path}`);
      const call = new IncomingCall(identify((name) => this.#header(name)));
      this.#call = call;
      const timeout = this.#header('grpc-timeout');
      if (timeout !== undefined) this.#deadline = systemClock.after(timeoutMsOf(timeout), () => this.#fail(LATE));
      const input = method.requestStream ? this.#requests() : await this.#request();
      const turn = method.responseStream && !method.requestStream && this.openings.pass();
      if (turn) await turn;
      if (this.#over) return;
      const output = this.options.invoke(method, input, call);
      if (method.responseStream) {
        await pump(output as AsyncIterable<unknown>, this.stream, call.signal, (each) => this.#framed(each as Buffer));
      } else {
        const answer = (await output) as Buffer;
        if (answer.length <= PIECE_BYTES) return this.#finish(OK, answer);
        await this.#sendInPieces(answer, call.signal);
      }
      this.#finish(OK);
    } catch (error) {
      this.#fail(error);
    }
  }

  #header(name: string): string | undefined {
    return this.headers[name]?.toString();
  }

  #request(): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      let request: Buffer | undefined;
      const notOne = (): ApiError => malformed(`${this.#path} takes exactly one message`);
      this.stream.on('data', (chunk: Buffer) => {
        if (this.#over) return;
        try {
          for (const message of this.#reader.take(chunk)) {
            if (request) throw notOne();
            request = message;
          }
        } catch (error) {
          this.#fail(error);
        }
      });
      // A stream that is reset first leaves this unsettled, and nothing then refers to it.
      this.stream.on('end', () => {
        try {
          this.#reader.end();
          if (!request) throw notOne();
          resolve(request);
        } catch (error) {
          reject(error);
        }
      });
    });
  }

  /** A cancelled or broken stream must not look like one that the caller finished. */
  async *#requests(): AsyncGenerator<Buffer> {
    try {
      for await (const chunk of this.stream.iterator({ destroyOnReturn: false })) {
        if (this.#over) break;
        yield* this.#reader.take(chunk);
      }
      if (!this.#over) return this.#reader.end();
    } catch (error) {
      this.#fail(error instanceof ApiError ? error : GONE);
    } finally {
      if (this.#over) this.stream.resume();
    }
    throw GONE;
  }

  #framed(message: Buffer, length?: number): Buffer {
    if (this.#over) throw GONE;
    if (!this.stream.headersSent) this.stream.respond(HEADERS, WITH_TRAILERS);
    return framed(message, length);
  }

  async #sendInPieces(answer: Buffer, signal: AbortSignal): Promise<void> {
    this.stream.write(this.#framed(answer.subarray(0, 0), answer.length));
    await pump(piecesOf(answer), this.stream, signal);
  }

  #fail(error: unknown): void {
    if (this.#over) return;
    const { code, details } = statusOf(error, this.#path, this.options.log);
    this.#finish({ 'grpc-status': String(code), 'grpc-message': statusText(details) });
  }

  #finish(status: OutgoingHttpHeaders, response?: Buffer): void {
    const { stream } = this;
    // Node closes a stream some time before it says so.
    if (!this.#over && !stream.closed && !stream.destroyed) {
      const last = response && this.#framed(response);
      if (stream.headersSent)
        stream.on('wantTrailers', () => stream.destroyed || stream.sendTrailers(status)).end(last);
      else stream.respond({ ...HEADERS, ...status }, ONLY_TRAILERS);
      // Node keeps a stream until its request has been read to the end.
      stream.resume();
    }
    this.#leave();
  }

  #leave(): void {
    this.#over = true;
    this.#deadline?.cancel();
    this.#call?.leave();
  }
}
