// The flags that were given on a command line.

import { messageOf } from '../api/errors.js';
import type { Parser } from '../compose/notation/values.js';
import { usageError } from './errors.js';

export class Flags {
  readonly #values = new Map<string, string[]>();

  add(name: string, value: string): void {
    this.#values.set(name, [...this.all(name), value]);
  }

  has(name: string): boolean {
    return this.#values.has(name);
  }

  /** Every value of a repeated flag, in order. */
  all(name: string): string[] {
    return this.#values.get(name) ?? [];
  }

  /** The last value, as in other programs. */
  text(name: string): string | undefined {
    return this.all(name).at(-1);
  }

  /** Whether a switch is given, and not as `--name=false`. */
  on(name: string): boolean {
    return this.text(name) === 'true';
  }

  parsed<T>(name: string, parse: Parser<T>): T | undefined {
    const text = this.text(name);
    return text === undefined ? undefined : parseFlag(name, text, parse);
  }

  /** Parses each value, after `split` has cut those that hold several. */
  list<T>(name: string, parse: Parser<T>, split: Parser<string[]> = (text) => [text]): T[] {
    const items = this.all(name).flatMap((text) => parseFlag(name, text, split));
    return items.map((item) => parseFlag(name, item, parse));
  }
}

export function parseFlag<T>(name: string, text: string, parse: Parser<T>): T {
  try {
    return parse(text);
  } catch (error) {
    throw usageError(`invalid value "${text}" for --${name}: ${messageOf(error)}`);
  }
}
