// Runs the programs through which we speak to the kernel.
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Launcher } from './launcher.js';

export const TIMEOUT_MS = 60_000;
/** The exit code of a shell, and of nsenter, for a program that is not there. */
const NOT_FOUND = '127';
const MAX_ARGUMENT_BYTES = 100_000;

/** A service's PATH often lacks the folders of administrators' tools. */
export const TOOL_ENV = { PATH: `${process.env.PATH ?? '/usr/bin:/bin'}:/usr/sbin:/sbin`, LC_ALL: 'C' };

const launcher = new Launcher(TOOL_ENV, TIMEOUT_MS);

export function failure(program: string, errors: string, ended: string): Error {
  const said = errors.trim().split('\n').slice(0, 2).join(' ').slice(0, 500);
  return new Error(`${program}: ${said || `ended with ${ended}`}`);
}

/** Runs commands in the network namespace that a file stands for, or else in our own. */
export class Commands {
  constructor(readonly namespace?: string) {}

  argv(command: readonly string[]): [string, ...string[]] {
    const prefix = this.namespace ? ['nsenter', `--net=${this.namespace}`] : [];
    return [...prefix, ...command] as [string, ...string[]];
  }

  async run(command: readonly string[], input?: string): Promise<string> {
    const { output, errors, ended } = await launcher.run(this.argv(command), input);
    if (ended === '0') return output;
    throw ended === NOT_FOUND ? new Error(`${command[0]} is not installed`) : failure(`${command[0]}`, errors, ended);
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
