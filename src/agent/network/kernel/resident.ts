// A program that stays for a burst of work and answers one request at a time. To start a program, Node copies its
// own page tables, which costs more than most of our commands do and stops the event loop meanwhile.
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import type { Socket } from 'node:net';
import { errnoOf } from '../../../api/errors.js';
import { type Deferred, deferred } from '../../../runtime/waiting.js';

/** An idle node keeps no such process. */
const IDLE_MS = 2000;
/** Bounds what a program that was not written to run for long may leak. */
const MAX_REQUESTS = 1000;

export interface Answer {
  readonly output: string;
  readonly errors: string;
  /** Set if the program has ended instead of finishing its answer: to its exit code or its signal. */
  readonly ended?: string;
}

interface Request {
  output: string;
  errors: string;
  readonly isWhole: (answer: Answer) => boolean;
  readonly answer: Deferred<Answer>;
}

export class Resident {
  #child: ChildProcessWithoutNullStreams | undefined;
  #request: Request | undefined;
  #served = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly command: readonly [string, ...string[]],
    private readonly env: NodeJS.ProcessEnv,
    private readonly timeoutMs: number,
  ) {}

  /** One at a time. The program is started if it is not running. */
  async ask(text: string, isWhole: Request['isWhole']): Promise<Answer> {
    const child = this.#child ?? this.#start();
    const request = { output: '', errors: '', isWhole, answer: deferred<Answer>() };
    this.#request = request;
    clearTimeout(this.#timer);
    // The timer also keeps this process alive for the answer.
    this.#timer = setTimeout(() => child.kill(), this.timeoutMs);
    child.stdin?.write(text);
    try {
      return await request.answer.promise;
    } finally {
      this.#request = undefined;
      clearTimeout(this.#timer);
      if (++this.#served >= MAX_REQUESTS) this.dismiss();
      else this.#timer = setTimeout(() => this.dismiss(), IDLE_MS).unref();
    }
  }

  /** Only between requests. The program ends at the end of its input, as it does when swarmd dies. */
  dismiss(): void {
    this.#child?.stdin?.end();
    this.#child = undefined;
  }

  #start(): ChildProcessWithoutNullStreams {
    const [program, ...args] = this.command;
    const child = spawn(program, args, { env: this.env });
    this.#child = child;
    this.#served = 0;
    const ending = (): Request | undefined => {
      if (this.#child !== child) return undefined;
      this.#child = undefined;
      return this.#request;
    };
    child.on('error', (error) =>
      ending()?.answer.reject(errnoOf(error) === 'ENOENT' ? new Error(`${program} is not installed`) : error),
    );
    child.on('close', (code, signal) => {
      const request = ending();
      request?.answer.resolve({ ...request, ended: `${signal ?? code}` });
    });
    // A process that is out of files gets a child with no streams, and then the error.
    child.stdin?.on('error', () => {});
    child.stdout?.setEncoding('utf8').on('data', (text: string) => this.#heard(child, 'output', text));
    child.stderr?.setEncoding('utf8').on('data', (text: string) => this.#heard(child, 'errors', text));
    for (const handle of [child, child.stdin, child.stdout, child.stderr]) (handle as Socket | undefined)?.unref();
    return child;
  }

  #heard(child: ChildProcessWithoutNullStreams, stream: 'output' | 'errors', text: string): void {
    const request = this.#child === child ? this.#request : undefined;
    if (!request) return;
    request[stream] += text;
    if (request.isWhole(request)) request.answer.resolve(request);
  }
}
