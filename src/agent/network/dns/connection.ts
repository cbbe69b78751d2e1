// swarmd's line to the name server's process, which it starts if none is running.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir } from 'node:fs/promises';
import { connect, type Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { TOOL_ENV } from '../kernel/commands.js';
import { RUN_FOLDER } from '../kernel/names.js';
import type { Instruction, Reply } from './protocol.js';

const SOCKET_PATH = `${RUN_FOLDER}/dns.sock`;
const PROGRAM = fileURLToPath(new URL('main.js', import.meta.url));
const SILENCE_MS = 60_000;

function dial(): Promise<Socket | undefined> {
  return new Promise((resolve) => {
    const socket = connect(SOCKET_PATH, () => resolve(socket)).on('error', () => resolve(undefined));
  });
}

async function launch(): Promise<void> {
  await mkdir(RUN_FOLDER, { recursive: true, mode: 0o700 });
  const child = spawn(process.execPath, [PROGRAM, SOCKET_PATH], {
    cwd: '/',
    env: TOOL_ENV,
    detached: true,
    stdio: ['ignore', 'pipe', 'ignore'],
  });
  child.unref();
  await Promise.race([once(child.stdout, 'data'), once(child, 'exit')]);
  child.stdout.destroy();
}

export class Connection {
  readonly #replies: AsyncIterator<string>;

  private constructor(private readonly socket: Socket) {
    this.#replies = createInterface(socket)[Symbol.asyncIterator]();
  }

  /** Undefined if no server is running and none is needed. */
  static async open(needed: boolean, onClose: () => void): Promise<Connection | undefined> {
    const socket = (await dial()) ?? (needed ? await launch().then(dial) : undefined);
    if (!socket && needed) throw new Error('the name server did not start');
    return socket && new Connection(socket.on('close', onClose));
  }

  get closed(): boolean {
    return this.socket.destroyed;
  }

  /** One at a time. The tab marks the line as whole. */
  async send(instruction: Instruction): Promise<Reply> {
    this.socket.setTimeout(SILENCE_MS, () => this.socket.destroy(new Error('the name server does not answer')));
    this.socket.write(`${JSON.stringify(instruction)}\t\n`);
    try {
      const { done, value } = await this.#replies.next();
      if (done) throw new Error('the name server has stopped');
      return JSON.parse(value) as Reply;
    } finally {
      this.socket.setTimeout(0).removeAllListeners('timeout');
    }
  }

  close(): void {
    this.socket.destroy();
  }
}
