// swarmd's line to the IPv6 relay's process, which runs only while there is a port to relay.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir } from 'node:fs/promises';
import { connect, type Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { onAbort } from '../../../runtime/signals.js';
import { MESH_LINK, RUN_FOLDER } from '../kernel/names.js';

const SOCKET_PATH = `${RUN_FOLDER}/relay.sock`;
const PROGRAM = fileURLToPath(new URL('main.js', import.meta.url));
const ANSWER_MS = 5000;

const dial = (): Promise<Socket | undefined> =>
  new Promise((resolve) => {
    const socket = connect(SOCKET_PATH, () => resolve(socket)).on('error', () => resolve(undefined));
  });

async function launch(): Promise<Socket | undefined> {
  await mkdir(RUN_FOLDER, { recursive: true, mode: 0o700 });
  const args = [PROGRAM, SOCKET_PATH, MESH_LINK.outerAddress6, MESH_LINK.innerAddress];
  const child = spawn(process.execPath, args, {
    cwd: '/',
    env: {},
    detached: true,
    stdio: ['ignore', 'pipe', 'ignore'],
  });
  child.unref();
  await Promise.race([once(child.stdout, 'data'), once(child, 'exit')]);
  child.stdout.destroy();
  return dial();
}

export class RelayControl {
  #socket: Socket | undefined;
  #told: { readonly line: string; readonly ports: Record<string, number> } | undefined;

  constructor(
    signal: AbortSignal,
    private readonly onDeath: () => void,
  ) {
    onAbort(signal, () => this.#drop());
  }

  /** Says where the relay listens for each port, such as `80/tcp`. */
  async serve(names: readonly string[]): Promise<Record<string, number>> {
    const line = names.toSorted().join(' ');
    if (this.#told?.line === line) return this.#told.ports;
    const socket = this.#socket ?? (await dial()) ?? (line ? await launch() : undefined);
    if (!line) {
      this.#socket = undefined;
      socket?.end('\n').resume();
      this.#told = { line, ports: {} };
      return {};
    }
    if (!socket) throw new Error('the relay did not start');
    if (!this.#socket) {
      this.#socket = socket.on('close', () => {
        if (this.#socket !== socket) return;
        this.#drop();
        this.onDeath();
      });
    }
    const lines = createInterface(socket).on('error', () => {});
    try {
      socket.write(`${line}\n`);
      const [answer] = await once(lines, 'line', { signal: AbortSignal.timeout(ANSWER_MS) });
      const { ports, error } = JSON.parse(answer);
      if (error) throw new Error(error);
      this.#told = { line, ports };
      return ports;
    } catch (error) {
      this.#drop();
      throw error;
    } finally {
      lines.close();
      socket.resume();
    }
  }

  #drop(): void {
    const socket = this.#socket;
    this.#socket = this.#told = undefined;
    socket?.destroy();
  }
}
