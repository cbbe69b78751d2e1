import { type ChildProcess, spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { onAbort } from '../../../runtime/signals.js';
import { TOOL_ENV } from './commands.js';

/** A program that prints a line for each change in the kernel. It ends with swarmd, however that ends. */
export class Monitor {
  #child: ChildProcess | undefined;

  constructor(
    private readonly signal: AbortSignal,
    private readonly command: readonly string[],
    private readonly onLine: (line: string) => void,
  ) {
    onAbort(signal, () => this.run(false));
  }

  /** Also starts one that has died. */
  run(wanted: boolean): void {
    if (!wanted || this.signal.aborted) {
      this.#child?.kill();
      this.#child = undefined;
    } else if (!this.#child) {
      const command = ['--pdeathsig', 'KILL', ...this.command];
      const child = spawn('setpriv', command, { env: TOOL_ENV, stdio: ['ignore', 'pipe', 'ignore'] });
      const ended = (): void => {
        if (this.#child === child) this.#child = undefined;
      };
      this.#child = child.on('error', ended).on('exit', ended);
      createInterface(child.stdout).on('line', this.onLine);
    }
  }
}
