// swarmd's line to the name server's process. It starts one if none is running, and replaces one that hangs.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, open, readFile, rm } from 'node:fs/promises';
import { connect, type Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import type { Timer } from '../../../runtime/clock.js';
import type { Runtime } from '../../../runtime/runtime.js';
import { type Deferred, deferred } from '../../../runtime/waiting.js';
import { TOOL_ENV } from '../kernel/commands.js';
import { RUN_FOLDER } from '../kernel/names.js';
import {
  type Instruction,
  type Ping,
  type Pong,
  PROCESS_TITLE,
  PROTOCOL_VERSION,
  type Reply,
  type Watch,
} from './protocol.js';

const PROGRAM = fileURLToPath(new URL('main.js', import.meta.url));
/** Every host runs it. V8's optimising compilers and a growing young generation would add a fifth to its memory. */
export const V8_FLAGS = ['--no-opt', '--no-maglev', '--max-semi-space-size=1'];
const SILENCE_MS = 60_000;
const LAUNCH_TIMEOUT_MS = 15_000;
const PING_MS = 500;
/** Pings are counted, and not time, so a swarmd that stood still does not blame the name server. */
const PINGS_UNTIL_HUNG = 3;
/** One that hangs again this soon is more likely starved, and gets twice as long. */
const RELAPSE_MS = 20_000;
const MAX_LAST_WORDS = 2000;

export interface Watcher {
  watch(): Watch;
  /** The watched tasks whose process has ended. */
  found(dead: readonly string[]): void;
}

export class NameServerProcess {
  pingsUntilHung = PINGS_UNTIL_HUNG;
  readonly #socketPath: string;
  #killedAt = Number.NEGATIVE_INFINITY;

  constructor(
    readonly runtime: Runtime,
    private readonly folder = RUN_FOLDER,
    private readonly program = PROGRAM,
  ) {
    this.#socketPath = `${folder}/dns.sock`;
  }

  /** Undefined if no server is running and none is needed. */
  async connect(needed: boolean, watcher: Watcher | undefined, onClose: () => void): Promise<Connection | undefined> {
    const socket = (await this.#dial()) ?? (needed ? await this.#launch().then(() => this.#dial()) : undefined);
    if (!socket && needed) throw new Error(`the name server did not start: ${await this.#lastWords()}`);
    return socket && new Connection(this, socket.on('close', onClose), watcher);
  }

  /** Its end closes the connection, and that starts the next. */
  async kill(): Promise<void> {
    const { clock, log } = this.runtime;
    const pid = Number(await readFile(`${this.#socketPath}.pid`, 'utf8').catch(() => ''));
    const title = await readFile(`/proc/${pid}/cmdline`, 'utf8').catch(() => '');
    if (!title.startsWith(PROCESS_TITLE)) return;
    log.warn({ pid }, 'the name server does not answer, and is replaced');
    await rm(`${this.#socketPath}.pid`, { force: true });
    process.kill(pid, 'SIGKILL');
    const relapsed = clock.monotonic() - this.#killedAt < RELAPSE_MS;
    this.pingsUntilHung = relapsed ? 2 * this.pingsUntilHung : PINGS_UNTIL_HUNG;
    this.#killedAt = clock.monotonic();
    if (relapsed) clock.after(RELAPSE_MS, () => (this.pingsUntilHung = PINGS_UNTIL_HUNG));
  }

  #dial(): Promise<Socket | undefined> {
    return new Promise((resolve) => {
      const socket = connect(this.#socketPath, () => resolve(socket)).on('error', () => resolve(undefined));
    });
  }

  async #lastWords(): Promise<string> {
    const text = await readFile(`${this.folder}/dns.log`, 'utf8').catch(() => '');
    return text.trim().slice(-MAX_LAST_WORDS) || 'it wrote nothing, as when it is killed';
  }

  /** A server that ends in order removes its PID file. Its errors go to a file, since it outlives our own log. */
  async #launch(): Promise<void> {
    await mkdir(this.folder, { recursive: true, mode: 0o700 });
    const pid = await readFile(`${this.#socketPath}.pid`, 'utf8').catch(() => undefined);
    if (pid) this.runtime.log.error({ pid: Number(pid) }, `the name server has crashed: ${await this.#lastWords()}`);
    await rm(`${this.#socketPath}.pid`, { force: true });
    const errors = await open(`${this.folder}/dns.log`, 'w', 0o600);
    const child = spawn(process.execPath, [...V8_FLAGS, this.program, this.#socketPath], {
      cwd: '/',
      env: TOOL_ENV,
      detached: true,
      stdio: ['ignore', 'pipe', errors.fd],
    });
    child.unref();
    const timer = this.runtime.clock.after(LAUNCH_TIMEOUT_MS, () => child.kill('SIGKILL'));
    try {
      await Promise.race([once(child, 'exit'), ...(child.stdout ? [once(child.stdout, 'data')] : [])]);
    } finally {
      timer.cancel();
      child.stdout?.destroy();
      await errors.close();
    }
  }
}

export class Connection {
  #reply: Deferred<Reply> | undefined;
  #told = '';
  #unanswered = 0;
  #timer: Timer | undefined;

  constructor(
    private readonly server: NameServerProcess,
    private readonly socket: Socket,
    private readonly watcher: Watcher | undefined,
  ) {
    socket.on('close', () => {
      this.#timer?.cancel();
      this.#reply?.reject(new Error('the name server has stopped'));
    });
    // A line that is cut short by the death of the server must not be read.
    createInterface(socket)
      .on('error', () => {})
      .on('line', (line) => line.endsWith('\t') && this.#heard(JSON.parse(line) as Reply | Pong));
    this.#keepWatch();
  }

  get closed(): boolean {
    return this.socket.destroyed;
  }

  /** One at a time. */
  async send(instruction: Instruction): Promise<Reply> {
    if (this.closed) throw new Error('the name server has stopped');
    this.#reply = deferred();
    this.brief();
    this.#write(instruction);
    const timer = this.server.runtime.clock.after(SILENCE_MS, () => this.close());
    return this.#reply.promise.finally(() => timer.cancel());
  }

  /** Tells the server what to say to probes, if that is new. Returns whether it was. */
  brief(): boolean {
    const watch = this.watcher?.watch();
    const text = JSON.stringify(watch ?? null);
    if (!watch || text === this.#told) return false;
    this.#told = text;
    this.#write({ version: PROTOCOL_VERSION, ping: true, watch });
    return true;
  }

  close(): void {
    this.socket.destroy();
  }

  /** The tab marks the line as whole. */
  #write(message: Instruction | Ping): void {
    if (!this.closed) this.socket.write(`${JSON.stringify(message)}\t\n`);
  }

  #heard(message: Reply | Pong): void {
    this.#unanswered = 0;
    if ('dead' in message) this.watcher?.found(message.dead);
    else this.#reply?.resolve(message);
  }

  #keepWatch(): void {
    const { runtime } = this.server;
    this.#timer = runtime.clock.after(PING_MS, () => {
      if (this.#unanswered++ >= this.server.pingsUntilHung) {
        this.#unanswered = 0;
        this.server.kill().catch((err) => runtime.log.warn({ err }, 'cannot end the name server'));
      } else if (!this.brief()) this.#write({ version: PROTOCOL_VERSION, ping: true });
      this.#keepWatch();
    });
  }
}
