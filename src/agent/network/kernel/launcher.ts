// Starts programs from a few small shells, which is several times cheaper than from swarmd: see resident.ts.
import { randomUUID } from 'node:crypto';
import { availableParallelism } from 'node:os';
import { shellQuote } from '../../../model/shell.js';
import { Semaphore } from '../../../runtime/semaphore.js';
import { type Answer, Resident } from './resident.js';

/** Many commands only wait for the kernel, so there are more shells than cores. */
const MAX_SHELLS = Math.min(2 * availableParallelism() + 2, 32);
/** A shell that is told to end takes its command with it. */
const SHELL = ['sh', '-s'] as const;
const TRAP = `trap 'kill -KILL $!; trap - TERM; kill $$' TERM`;

export interface Outcome {
  readonly output: string;
  readonly errors: string;
  /** The exit code, or the signal. */
  readonly ended: string;
}

export class Launcher {
  readonly #turns = new Semaphore(MAX_SHELLS);
  /** The last is the one that was used last, so the others go idle and end. */
  readonly #free: Resident[] = [];
  readonly #mark = randomUUID();

  constructor(
    private readonly env: NodeJS.ProcessEnv,
    private readonly timeoutMs: number,
  ) {}

  /** Each word and the input reach the program as they are. The input is in no process's arguments. */
  run(command: readonly string[], input = ''): Promise<Outcome> {
    return this.#turns.run(async () => {
      if ([input, ...command].some((text) => text.includes('\0'))) throw new Error(`${command[0]}: a word holds a NUL`);
      const shell = this.#free.pop() ?? new Resident(SHELL, this.env, this.timeoutMs);
      try {
        return this.#outcomeOf(await shell.ask(this.#script(command, input), this.#isWhole));
      } finally {
        this.#free.push(shell);
      }
    });
  }

  /**
   * The braces keep a shell from running half a line, should swarmd die while it writes one. The input may be a key,
   * and bash prints the text of a job that is killed, so the job has it from a variable.
   */
  #script(command: readonly string[], input: string): string {
    const program = `exec ${command.map(shellQuote).join(' ')}`;
    const job = input ? `printf %s "$input" 2>/dev/null | ${program}` : `${program} </dev/null`;
    const answer = `printf '%3d%s' $? ${this.#mark}; printf %s ${this.#mark} >&2`;
    return `{ ${TRAP}; input=${shellQuote(input)}; ${job} & input=; wait $! 2>/dev/null; ${answer}; }\n`;
  }

  readonly #isWhole = ({ output, errors }: Answer): boolean =>
    errors.endsWith(this.#mark) && output.endsWith(this.#mark);

  #outcomeOf({ output, errors, ended }: Answer): Outcome {
    if (ended !== undefined) return { output, errors, ended: ended === '0' ? 'no answer' : ended };
    const end = -this.#mark.length;
    return { output: output.slice(0, end - 3), errors: errors.slice(0, end), ended: output.slice(end - 3, end).trim() };
  }
}
