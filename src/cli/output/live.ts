// A block of lines that is drawn again and again.
import type { Context } from '../context.js';
import { type Line, render } from './text.js';

/** On a terminal each drawing replaces the last. In a pipe each one that differs is printed after the last. */
export class LiveLines {
  #drawn = '';
  #height = 0;

  constructor(
    private readonly context: Context,
    /** What stands between two drawings in a pipe. */
    private readonly separator = '',
  ) {}

  draw(lines: readonly Line[]): void {
    const { interactive, io } = this.context;
    const text = interactive ? this.#screenful(lines) : lines.map((line) => `${render(line, false)}\n`).join('');
    if (text === this.#drawn) return;
    if (interactive) io.stdout.write(`${this.#height > 0 ? `\x1b[${this.#height}A` : ''}\r${text}\x1b[J`);
    else io.stdout.write(`${this.#drawn && this.separator}${text}`);
    this.#drawn = text;
    this.#height = text.split('\n').length - 1;
  }

  /** The cursor cannot go back over a line that wrapped or scrolled away, so none may. */
  #screenful(lines: readonly Line[]): string {
    const { colour, io } = this.context;
    const height = Math.max(2, (io.stdout.rows || 24) - 1);
    const shown =
      lines.length > height ? [...lines.slice(0, height - 1), `… ${lines.length - height + 1} more`] : lines;
    return shown.map((line) => `${render(line, colour, (io.stdout.columns || 80) - 1)}\x1b[K\n`).join('');
  }
}
