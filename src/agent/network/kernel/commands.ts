// Runs the programs through which we speak to the kernel. No shell is involved.
import { spawn } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { errnoOf } from '../../../api/errors.js';

const TIMEOUT_MS = 60_000;
const MAX_ARGUMENT_BYTES = 100_000;

/** A service's PATH often lacks the folders of administrators' tools. */
export const TOOL_ENV = { PATH: `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin`, LC_ALL: 'C' };

/** Runs commands in the network namespace that a file stands for, or else in our own. */
export class Commands {
  constructor(readonly namespace?: string) {}

  argv(command: readonly string[]): [string, ...string[]] {
    const prefix = this.namespace ? ['nsenter', `--net=${this.namespace}`] : [];
    return [...prefix, ...command] as [string, ...string[]];
  }

  run(command: readonly string[], input?: string): Promise<string> {
    const [program, ...args] = this.argv(command);
    return new Promise((resolve, reject) => {
      const child = spawn(program, args, { env: TOOL_ENV, timeout: TIMEOUT_MS });
      const output: Buffer[] = [];
      const errors: Buffer[] = [];
      child.on('error', (error) =>
        reject(errnoOf(error) === 'ENOENT' ? new Error(`${program} is not installed`) : error),
      );
      child.stdout?.on('data', (chunk: Buffer) => output.push(chunk));
      child.stderr?.on('data', (chunk: Buffer) => errors.push(chunk));
      child.stdin?.on('error', () => {}).end(input);
      child.on('close', (code, signal) => {
        if (code === 0) return resolve(Buffer.concat(output).toString());
        const said = Buffer.concat(errors).toString().trim().split('\n').slice(0, 2).join(' ').slice(0, 500);
        reject(new Error(`${command[0]}: ${said || `ended with ${signal ?? code}`}`));
      });
    });
  }

  async json<T>(tool: 'ip' | 'bridge', ...args: string[]): Promise<T[]> {
    return JSON.parse((await this.run([tool, '-json', ...args])) || '[]') as T[];
  }

  /** One process for all the lines. nft applies them as one transaction; the others stop at the first failure. */
  async batch(tool: Tool, lines: readonly string[]): Promise<void> {
    if (lines.length === 0) return;
    const program = tool === 'ip6' ? ['ip', '-6'] : [tool];
    if (tool !== 'nft') await this.run([...program, '-batch', '-'], `${lines.join('\n')}\n`);
    else await this.#nft(`${lines.join('\n')}\n`);
  }

  /** Settings that this kernel lacks are skipped. */
  async sysctl(settings: readonly string[]): Promise<void> {
    await this.run(['sysctl', '--quiet', '--ignore', '--write', ...settings]);
  }

  /** Node gives a child a socket for its input, which nft cannot open. */
  async #nft(script: string): Promise<void> {
    if (script.length < MAX_ARGUMENT_BYTES) {
      await this.run(['nft', script]);
      return;
    }
    const folder = await mkdtemp(join(tmpdir(), 'starling-rules-'));
    try {
      await writeFile(join(folder, 'rules'), script);
      await this.run(['nft', '-f', join(folder, 'rules')]);
    } finally {
      await rm(folder, { recursive: true, force: true });
    }
  }
}

export type Tool = 'ip' | 'ip6' | 'bridge' | 'nft';

export const onHost = new Commands();
