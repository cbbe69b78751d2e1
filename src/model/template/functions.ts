// The values of a template, and the functions on them. A message never quotes a value: it may be a secret.
import { fromBytes, toBytes } from './lexer.js';

export interface Struct {
  readonly [field: string]: Value;
}

export type Value = string | number | boolean | Map<string, string> | Struct;
export type TemplateFunction = (args: readonly Value[]) => Value;

export const MAX_OUTPUT_BYTES = 8 * 1024 * 1024;

export function sortedEntries(map: Map<string, string>): [string, string][] {
  return [...map].sort(([a], [b]) => (a < b ? -1 : 1));
}

/** As Go prints it. */
export function show(value: Value): string {
  if (typeof value !== 'object') return String(value);
  if (!(value instanceof Map)) return `{${Object.values(value).map(show).join(' ')}}`;
  const entries = sortedEntries(value).map((entry) => entry.join(':'));
  return `map[${entries.join(' ')}]`;
}

export function isTrue(value: Value): boolean {
  return value instanceof Map ? value.size > 0 : Boolean(value);
}

export function text(value: Value | undefined): string {
  if (typeof value !== 'string') throw new Error('expected a string');
  return value;
}

function whole(value: Value | undefined): number {
  if (typeof value !== 'number') throw new Error('expected a number');
  return value;
}

/** Fails before the memory is taken. */
function joinBounded<T>(items: readonly T[], convert: (item: T, index: number) => string, separator = ''): string {
  let size = 0;
  const parts = items.map((item, index) => {
    const part = convert(item, index);
    size += part.length + separator.length;
    if (size > MAX_OUTPUT_BYTES) throw new Error('the result is over 8 MiB');
    return part;
  });
  return parts.join(separator);
}

export function taking(min: number, max: number, body: (...args: Value[]) => Value): TemplateFunction {
  return (args) => {
    if (args.length < min || args.length > max) throw new Error(`wrong number of arguments: ${args.length}`);
    return body(...args);
  };
}

function compare(a: Value, b: Value, ordered = true): number {
  if (typeof a !== typeof b || typeof a === 'object' || (ordered && typeof a === 'boolean')) {
    throw new Error('incompatible types for comparison');
  }
  return a === b ? 0 : a < b ? -1 : 1;
}

function print(...args: Value[]): string {
  const spaced = (i: number): boolean => i > 0 && typeof args[i] !== 'string' && typeof args[i - 1] !== 'string';
  return joinBounded(args, (value, i) => (spaced(i) ? ' ' : '') + show(value));
}

const hex = (char: string): string => char.charCodeAt(0).toString(16).padStart(2, '0');

function quote(bytes: string): string {
  const escaped = bytes.replace(/[^ !#-[\]-~\x80-\xff]/g, (char) => {
    const known = '\x07\b\f\n\r\t\v"\\'.indexOf(char);
    return known >= 0 ? `\\${'abfnrtv"\\'[known]}` : `\\x${hex(char)}`;
  });
  return `"${escaped}"`;
}

function formatOne(verb: string, value: Value, precision: string | undefined): string {
  if (verb === 'd') return String(whole(value));
  if (verb === 'x') return typeof value === 'number' ? value.toString(16) : text(value).replace(/./gs, hex);
  if (verb === 't' && typeof value === 'boolean') return String(value);
  if (!'svq'.includes(verb)) throw new Error('the format has a verb other than %s, %v, %q, %d, %x and %t');
  let shown = verb === 'v' ? show(value) : text(value);
  if (precision !== undefined) shown = toBytes([...fromBytes(shown)].slice(0, Number(precision)).join(''));
  return verb === 'q' ? quote(shown) : shown;
}

function printf(format: Value, ...args: Value[]): string {
  let used = 0;
  const result = joinBounded(text(format).split(/(%[-0]{0,2}\d{0,3}(?:\.\d{1,3})?.?)/s), (piece, i) => {
    if (i % 2 === 0) return piece;
    if (piece === '%%') return '%';
    const [, flags = '', width, precision, verb] = /^%([-0]{0,2})(\d*)(?:\.(\d+))?(.?)$/s.exec(piece) ?? [];
    const value = args[used++];
    if (value === undefined) throw new Error('the format has more verbs than there are arguments');
    const shown = formatOne(verb || '?', value, precision);
    const room = Number(width) > 0 ? Math.max(0, Number(width) - fromBytes(shown).length) : 0;
    if (flags.includes('-')) return shown + ' '.repeat(room);
    const sign = flags !== '' && typeof value === 'number' && value < 0 ? '-' : '';
    return sign + (flags === '' ? ' ' : '0').repeat(room) + shown.slice(sign.length);
  });
  if (used < args.length) throw new Error('the format has fewer verbs than there are arguments');
  return result;
}

function index(from: Value, key: Value): Value {
  if (from instanceof Map) return from.get(text(key)) ?? '';
  const code = text(from).charCodeAt(whole(key));
  if (Number.isNaN(code)) throw new Error('index out of range');
  return code;
}

function slice(from: Value, start: Value = 0, end: Value = text(from).length): string {
  const [bytes, low, high] = [text(from), whole(start), whole(end)];
  if (low < 0 || low > high || high > bytes.length) throw new Error('index out of range');
  return bytes.slice(low, high);
}

const escapeQuery = (char: string): string => (char === ' ' ? '+' : `%${hex(char).toUpperCase()}`);

/** Without `and` and `or`, which evaluate their own arguments. */
export const BUILT_IN: Readonly<Record<string, TemplateFunction>> = {
  join: taking(1, Infinity, (separator, ...parts) => joinBounded(parts, text, text(separator))),
  index: taking(2, 2, index),
  slice: taking(1, 3, slice),
  len: taking(1, 1, (value) => (value instanceof Map ? value.size : text(value).length)),
  not: taking(1, 1, (value) => !isTrue(value)),
  eq: taking(2, Infinity, (first, ...others) => others.some((other) => compare(first, other, false) === 0)),
  ne: taking(2, 2, (a, b) => compare(a, b, false) !== 0),
  lt: taking(2, 2, (a, b) => compare(a, b) < 0),
  le: taking(2, 2, (a, b) => compare(a, b) <= 0),
  gt: taking(2, 2, (a, b) => compare(a, b) > 0),
  ge: taking(2, 2, (a, b) => compare(a, b) >= 0),
  print: taking(0, Infinity, print),
  println: taking(0, Infinity, (...args) => `${joinBounded(args, show, ' ')}\n`),
  printf: taking(1, Infinity, printf),
  urlquery: taking(0, Infinity, (...args) => print(...args).replace(/[^\w.~-]/g, escapeQuery)),
};
