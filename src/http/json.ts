// JSON as Go's clients write and read it: 64-bit integers keep every digit, and keys match in any letter case.
import { invalidArgument, messageOf } from '../api/errors.js';

export type JsonObject = Record<string, unknown>;

export const MAX_NESTING = 64;

/** Carries a long integer through JSON.parse. */
const LONG = '\u0000integer';
const NUMBER = /-?[\d.eE+-]+/y;

export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** The key under which an object holds `name`. As in Go, the last of several spellings wins. */
export function keyOf(object: JsonObject, name: string): string | undefined {
  const wanted = name.toLowerCase();
  return Object.keys(object).findLast((key) => key.length === name.length && key.toLowerCase() === wanted);
}

/** Follows a path of keys. Undefined if any step is missing, null or no object. */
export function member(value: unknown, ...path: string[]): unknown {
  let current = value;
  for (const name of path) {
    const key = isObject(current) ? keyOf(current, name) : undefined;
    current = key === undefined ? undefined : (current as JsonObject)[key];
  }
  return current ?? undefined;
}

/** Bounds the nesting before the parser sees the text, and wraps each integer that a number cannot hold. */
function prepare(text: string): string {
  let prepared = '';
  let copied = 0;
  let depth = 0;
  for (let i = 0; i < text.length; i++) {
    const character = text[i] as string;
    if (character === '"') {
      for (i++; i < text.length && text[i] !== '"'; i++) if (text[i] === '\\') i++;
    } else if (character === '{' || character === '[') {
      if (++depth > MAX_NESTING) throw invalidArgument(`invalid JSON: nested more than ${MAX_NESTING} levels deep`);
    } else if (character === '}' || character === ']') {
      depth--;
    } else if (character === '-' || (character >= '0' && character <= '9')) {
      NUMBER.lastIndex = i;
      const token = NUMBER.exec(text)?.[0] ?? character;
      if (/^-?[1-9]\d{15,19}$/.test(token) && !Number.isSafeInteger(Number(token))) {
        prepared += `${text.slice(copied, i)}${JSON.stringify({ [LONG]: token })}`;
        copied = i + token.length;
      }
      i += token.length - 1;
    }
  }
  return copied === 0 ? text : prepared + text.slice(copied);
}

function unwrap(_key: string, value: unknown): unknown {
  return isObject(value) && typeof value[LONG] === 'string' ? BigInt(value[LONG]) : value;
}

/** Integers above 2^53 come back as bigint. */
export function parseJson(text: string): unknown {
  const prepared = prepare(text);
  try {
    return prepared === text ? JSON.parse(text) : JSON.parse(prepared, unwrap);
  } catch (error) {
    // The parser quotes the text around the fault, which may be a secret.
    throw invalidArgument(`invalid JSON: ${messageOf(error).replace(/, (\.\.\.)?".*is not valid JSON$/s, '')}`);
  }
}

function stringifyLong(value: unknown): string {
  if (typeof value === 'bigint') return String(value);
  if (Array.isArray(value)) return `[${value.map(stringifyLong).join(',')}]`;
  if (!isObject(value)) return JSON.stringify(value ?? null);
  const entries = Object.entries(value).filter(([, item]) => item !== undefined);
  return `{${entries.map(([key, item]) => `${JSON.stringify(key)}:${stringifyLong(item)}`).join(',')}}`;
}

/** JSON.stringify, with a bigint written as a number. */
export function stringifyJson(value: unknown): string {
  try {
    return JSON.stringify(value);
  } catch {
    return stringifyLong(value);
  }
}
