// The shapes of plain values.
import { invalidArgument } from '../../api/errors.js';
import type { Duration, Timestamp } from '../../api/swarmkit.js';
import { isObject } from '../../http/json.js';
import { inside, type Place, type Shape, via, wrongType } from './shape.js';

function primitive<T>(type: string, expected: string): Shape<T> {
  return {
    read(json, at) {
      if (typeof json !== type) throw wrongType(at, expected, json);
      return json as T;
    },
    write: (value) => value,
    isEmpty: (value) => !value,
  };
}

export const text = primitive<string>('string', 'a string');
export const flag = primitive<boolean>('boolean', 'true or false');

function readInteger(json: unknown, at: Place, min: bigint, max: bigint): bigint {
  const value = typeof json === 'bigint' ? json : Number.isInteger(json) ? BigInt(json as number) : undefined;
  if (value === undefined) throw wrongType(at, 'a whole number', json);
  if (value < min || value > max) throw wrongType(at, `from ${min} to ${max}`, json);
  return value;
}

function compact(value: bigint): number | bigint {
  return Number.isSafeInteger(Number(value)) ? Number(value) : value;
}

function integer(min: bigint, max: bigint): Shape<number> {
  return {
    read: (json, at) => Number(readInteger(json, at, min, max)),
    // The largest value rounds up as a number, and a Go client could not read that back.
    write: (value) => (Number.isSafeInteger(value) ? value : BigInt(value) > max ? max : BigInt(value)),
    isEmpty: (value) => value === 0,
  };
}

const INT64_MAX = 2n ** 63n - 1n;
const UINT64_MAX = 2n ** 64n - 1n;

export const int32 = integer(-(2n ** 31n), 2n ** 31n - 1n);
export const uint32 = integer(0n, 2n ** 32n - 1n);
export const int64 = integer(-INT64_MAX - 1n, INT64_MAX);
export const uint64 = integer(0n, UINT64_MAX);

/** A uint64 that the protocol's messages hold as text. */
export const counter: Shape<string> = {
  read: (json, at) => String(readInteger(json, at, 0n, UINT64_MAX)),
  write: (value) => compact(BigInt(value)),
  isEmpty: (value) => value === '0',
};

/** Written with the fewest digits that read back the same, so 0.1 stays 0.1. */
export const float32 = via(primitive<number>('number', 'a number'), Math.fround, (value) => {
  for (let digits = 1; digits < 9; digits++) {
    const short = Number(value.toPrecision(digits));
    if (Math.fround(short) === value) return short;
  }
  return value;
});

const BILLION = 1_000_000_000n;

/** In nanoseconds. */
export const duration: Shape<Duration> = {
  read(json, at) {
    const nanos = readInteger(json, at, -INT64_MAX, INT64_MAX);
    return { seconds: Number(nanos / BILLION), nanos: Number(nanos % BILLION) };
  },
  write: (value) => compact(toNanos(value)),
  isEmpty: ({ seconds, nanos }) => seconds === 0 && nanos === 0,
};

export function toNanos({ seconds, nanos }: Duration | Timestamp): bigint {
  return BigInt(seconds) * BILLION + BigInt(nanos);
}

/** A duration of zero, where that means "not set". */
export function unlessZero(value: Duration | undefined): Duration | undefined {
  return value && (value.seconds !== 0 || value.nanos !== 0) ? value : undefined;
}

const LAST_SECOND_OF_9999 = 253_402_300_799;

/** RFC 3339 with nine decimals. A time that the format cannot hold is clamped, since any node may report one. */
export function formatTime({ seconds, nanos }: Timestamp): string {
  const date = new Date(Math.min(Math.max(seconds, 0), LAST_SECOND_OF_9999) * 1000);
  const fraction = String(Math.min(Math.max(nanos, 0), 999_999_999)).padStart(9, '0');
  return `${date.toISOString().slice(0, 19)}.${fraction}Z`;
}

export const time: Shape<Timestamp> = via(
  text,
  (value, at) => {
    const ms = Date.parse(value);
    if (Number.isNaN(ms)) throw invalidArgument(`invalid JSON: ${at.path} must be a time in RFC 3339 form`);
    return { seconds: Math.floor(ms / 1000), nanos: Number((/\.(\d{1,9})/.exec(value)?.[1] ?? '').padEnd(9, '0')) };
  },
  (value) => formatTime(value).replace(/\.?0*Z$/, 'Z'),
);

export const base64: Shape<Buffer> = {
  read(json, at) {
    const encoded = text.read(json, at).replace(/[\r\n]/g, '');
    if (encoded.length % 4 !== 0 || !/^[A-Za-z0-9+/]*={0,2}$/.test(encoded)) {
      throw invalidArgument(`invalid JSON: ${at.path} must be in base64`);
    }
    return Buffer.from(encoded, 'base64');
  },
  write: (value) => value.toString('base64'),
  isEmpty: (value) => value.length === 0,
};

/** Bytes that Docker shows as text, such as PEM. */
export const utf8 = via(
  text,
  (value): Buffer => Buffer.from(value),
  (value) => value.toString(),
);

/** An empty list is written as null, as Go does. */
export function list<T>(item: Shape<T>): Shape<T[]> {
  return {
    read(json, at) {
      if (!Array.isArray(json)) throw wrongType(at, 'an array', json);
      return json.map((value, index) => item.read(value, inside(at, index)));
    },
    write: (values, version) => (values.length > 0 ? values.map((value) => item.write(value, version)) : null),
    isEmpty: (values) => values.length === 0,
  };
}

export const texts = list(text);

export const textMap: Shape<Record<string, string>> = {
  read(json, at) {
    if (!isObject(json)) throw wrongType(at, 'an object', json);
    // The protocol's decoder would drop this key without a word.
    if (Object.hasOwn(json, '__proto__')) throw invalidArgument(`${at.path} cannot have the key "__proto__"`);
    return Object.fromEntries(
      Object.entries(json).map(([key, value]) => [key, text.read(value ?? '', inside(at, key))]),
    );
  },
  write: (map) => Object.fromEntries(Object.entries(map ?? {}).sort(([a], [b]) => (a < b ? -1 : 1))),
  isEmpty: (map) => Object.keys(map).length === 0,
};

export interface Choice<E> extends Shape<E> {
  readonly values: ReadonlyMap<string, E>;
  nameOf(value: E): string;
}

/**
 * One of an enum's values, by its name in lower case unless `rename` says otherwise. `refusal` starts the error for
 * any other name. The empty name is the enum's zero.
 */
export function choice<T extends Record<string, string | number>>(
  type: T,
  refusal: string,
  rename: (name: string) => string = (name) => name,
): Choice<T[keyof T]> {
  type E = T[keyof T];
  const members = Object.entries(type).filter(([, value]) => typeof value === 'number');
  const values = new Map(members.map(([name, value]) => [rename(name.toLowerCase()), value as E]));
  const names = new Map([...values].map(([name, value]) => [value, name]));
  const nameOf = (value: E): string => names.get(value) ?? String(value);
  return {
    values,
    nameOf,
    write: nameOf,
    read(json, at) {
      const name = text.read(json, at);
      const value = name === '' ? (0 as E) : values.get(name.toLowerCase());
      if (value !== undefined) return value;
      const expected = [...values.keys()].join(', ');
      throw invalidArgument(`${refusal} ${JSON.stringify(name.slice(0, 100))}: ${at.path} must be one of ${expected}`);
    },
  };
}

export const hyphenated = (name: string): string => name.replaceAll('_', '-');
