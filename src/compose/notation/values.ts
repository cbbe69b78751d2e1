// The notations of flags and Compose files. Each parser throws what it expected, and its caller says where.
import { own } from '../../api/objects.js';
import type { Duration } from '../../api/swarmkit.js';
import { parseDuration, toDuration } from '../../api/time.js';

export type Parser<T> = (text: string) => T;

export const asText: Parser<string> = (text) => text;

export function integer(min: number, max = Number.MAX_SAFE_INTEGER): Parser<number> {
  const range = max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`;
  return (text) => {
    const value = Number(text);
    if (!/^[+-]?\d+$/.test(text) || value < min || value > max) throw new Error(`expected a whole number ${range}`);
    return value;
  };
}

export const count: Parser<number> = integer(0);

export function ratio(text: string): number {
  if (!/^(\d+\.?\d*|\.\d+)$/.test(text) || Number(text) > 1) throw new Error('expected a number from 0 to 1');
  // The field is a 32-bit float, and a spec must equal itself once it is read back.
  return Math.fround(Number(text));
}

export function boolean(text: string): boolean {
  if (/^(true|yes|on|y|1)$/i.test(text)) return true;
  if (/^(false|no|off|n|0)$/i.test(text)) return false;
  throw new Error('expected true or false');
}

export function milliseconds(text: string): number {
  const ms = parseDuration(text);
  if (ms === undefined || ms < 0) throw new Error('expected a duration such as 500ms, 10s or 1h30m');
  return ms;
}

export const duration: Parser<Duration> = (text) => toDuration(milliseconds(text));

/** Docker's notation, in which every unit is a power of 1024. */
export function bytes(text: string): number {
  const [, amount, unit = ''] = /^(\d+\.?\d*|\.\d+) ?(?:([kmgtp])i?)?b?$/i.exec(text) ?? [];
  const value = Math.floor(Number(amount) * 1024 ** (unit ? 'kmgtp'.indexOf(unit.toLowerCase()) + 1 : 0));
  if (!Number.isSafeInteger(value)) throw new Error('expected a size such as 512m or 2g');
  return value;
}

export function nanoCpus(text: string): number {
  if (!/^(\d{1,6}(\.\d{0,9})?|\.\d{1,9})$/.test(text)) throw new Error('expected a number of cores such as 0.5');
  return Math.round(Number(text) * 1e9);
}

export function fileMode(text: string): number {
  const digits = /^(?:0o?)?([0-7]{1,4})$/.exec(text)?.[1];
  if (!digits) throw new Error('expected an octal mode such as 0440');
  return Number.parseInt(digits, 8);
}

export function oneOf<T>(choices: Readonly<Record<string, T>>): Parser<T> {
  return (text) => {
    const value = own(choices, text.toLowerCase());
    if (value === undefined) throw new Error(`expected one of ${Object.keys(choices).join(', ')}`);
    return value;
  };
}

/** Cuts at the first separator. */
export function cut(text: string, separator: string): [before: string, after: string | undefined] {
  const at = text.indexOf(separator);
  return at < 0 ? [text, undefined] : [text.slice(0, at), text.slice(at + separator.length)];
}

export type Pair = [key: string, value: string];

export function pair(text: string): Pair {
  const [key, value] = cut(text, '=');
  if (value === undefined || key.trim() === '') throw new Error('expected KEY=VALUE');
  return [key.trim(), value.trim()];
}

/** A bare key has the empty value. */
export const loosePair: Parser<Pair> = (text) => pair(text.includes('=') ? text : `${text}=`);

/** Splits at commas as SwarmKit's list flags do: an item in double quotes may hold commas, and `""` is a quote. */
export function commaList(text: string): string[] {
  if (text === '') return [];
  const items: string[] = [];
  const item = /(?:"((?:[^"]|"")*)"|([^,]*))(,|$)/y;
  for (let match = item.exec(text); match; match = match[3] ? item.exec(text) : null) {
    items.push(match[1]?.replaceAll('""', '"') ?? match[2] ?? '');
  }
  return items;
}

/** Splits `a=1,b=2`, but leaves `a=x,y` whole: only a comma that a new `KEY=` follows ends a pair. */
export function pairList(text: string): string[] {
  if (text === '' || text.startsWith('"') || /,"[\w.\-/]+=/.test(text)) return commaList(text);
  return text.split(/,(?=\s*[\w.\-/]+\s*=)/);
}

/** Reads `key=value,switch,…` by calling the reader of each key. A bare key stands for `key=true`. */
export function readFields(text: string, readers: Readonly<Record<string, (value: string) => unknown>>): void {
  for (const field of commaList(text)) {
    const [key, value = 'true'] = cut(field, '=');
    const read = own(readers, key.trim().toLowerCase());
    if (!read) throw new Error(`unknown key "${key}": expected ${Object.keys(readers).join(', ')}`);
    try {
      read(value);
    } catch (error) {
      throw new Error(`${key}: ${(error as Error).message}`);
    }
  }
}

/** Splits a command as a shell would, without expanding anything. */
export function shellWords(text: string): string[] {
  const words: string[] = [];
  let word: string | undefined;
  let quote = '';
  for (let i = 0; i < text.length; i++) {
    const char = text[i] as string;
    if (char === '\\' && quote !== "'") {
      const next = text[++i];
      if (next === undefined) throw new Error('it ends in a backslash');
      if (next !== '\n') word = (word ?? '') + (quote && !'"\\$`'.includes(next) ? `\\${next}` : next);
    } else if (quote) {
      if (char === quote) quote = '';
      else word += char;
    } else if (char === '"' || char === "'") {
      quote = char;
      word ??= '';
    } else if (/[ \t\n]/.test(char)) {
      if (word !== undefined) words.push(word);
      word = undefined;
    } else word = (word ?? '') + char;
  }
  if (quote) throw new Error(`a ${quote} is never closed`);
  return word === undefined ? words : [...words, word];
}
