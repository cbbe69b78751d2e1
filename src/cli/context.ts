// What a running command has: its terminal and its connection.
import type { CallOptions, Client, ServiceDefinition } from '../api/calls.js';
import { messageOf } from '../api/errors.js';
import { ControlDefinition } from '../api/swarmkit.js';
import { clientOf, type Method } from '../rpc/local.js';
import { childController } from '../runtime/signals.js';
import { Exit, exitCodeOf, withUpgradeHint } from './errors.js';
import type { Flags } from './flags.js';
import type { Io } from './io.js';
import type { Link } from './link.js';
import { type Line, printable, render } from './output/text.js';

const CALL_TIMEOUT_MS = 60_000;

export class Context {
  readonly control: Client<typeof ControlDefinition> = this.client(ControlDefinition);
  /** Whether the output is a terminal that can redraw. */
  readonly interactive: boolean;
  readonly colour: boolean;
  exitCode: number = Exit.Ok;
  readonly #life: AbortController;
  #link: Promise<Link> | undefined;

  constructor(
    readonly io: Io,
    readonly flags: Flags,
  ) {
    this.interactive = io.stdout.isTTY === true && io.env.TERM !== 'dumb';
    this.colour = this.interactive && !io.env.NO_COLOR;
    this.#life = childController(io.signal);
  }

  /** Aborts when the command is over. */
  get signal(): AbortSignal {
    return this.#life.signal;
  }

  /** Connects on the first call, so that a command which makes none loads no gRPC. */
  client<D extends ServiceDefinition>(definition: D): Client<D> {
    return clientOf(definition, (method, input, options) =>
      method.responseStream ? this.#stream(method, input, options) : this.#single(method, input, options),
    );
  }

  /** Control characters are shown, never obeyed. */
  print(...lines: Line[]): void {
    this.printAll(lines);
  }

  printAll(lines: readonly Line[]): void {
    if (lines.length > 0) this.io.stdout.write(lines.map((line) => `${render(line, this.colour)}\n`).join(''));
  }

  /** For the person, not for the script that reads the output. */
  notice(text: string): void {
    this.io.stderr.write(`${printable(text)}\n`);
  }

  /** Acts on each item in turn. One that fails is reported, fails the run, and does not stop the rest. */
  async forEach<T>(items: readonly T[], act: (item: T) => Promise<void>): Promise<void> {
    for (const item of items) {
      try {
        await act(item);
      } catch (error) {
        if (exitCodeOf(error) === Exit.Unavailable) throw error;
        this.notice(`Error: ${withUpgradeHint(messageOf(error))}`);
        this.exitCode ||= exitCodeOf(error);
      }
    }
  }

  async close(): Promise<void> {
    this.#life.abort();
    (await this.#link?.catch(() => undefined))?.connection.close();
  }

  #connect(): Promise<Link> {
    this.#link ??= import('./connect.js').then(({ connect }) =>
      connect(this.flags, this.io.env, this.signal, (text) => this.notice(text)),
    );
    return this.#link;
  }

  async #single(method: Method, input: unknown, options: CallOptions): Promise<unknown> {
    const { connection, explain } = await this.#connect();
    try {
      return await connection.call(method, input, { timeoutMs: CALL_TIMEOUT_MS, signal: this.signal, ...options });
    } catch (error) {
      throw explain(error);
    }
  }

  async *#stream(method: Method, input: unknown, options: CallOptions): AsyncGenerator<unknown> {
    const { connection, explain } = await this.#connect();
    try {
      yield* connection.call(method, input, { signal: this.signal, ...options }) as AsyncIterable<unknown>;
    } catch (error) {
      throw explain(error);
    }
  }
}
