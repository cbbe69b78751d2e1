// A Shape is one piece of Docker's JSON, declared once and converted in both directions.
import { type ApiError, invalidArgument } from '../../api/errors.js';
import { isObject, type JsonObject, member } from '../../http/json.js';
import { type ApiVersion, formatVersion, NEWEST_API } from './version.js';

export interface Place {
  /** Such as `TaskTemplate.Networks[0]`. Empty at the top. */
  readonly path: string;
  readonly version: ApiVersion;
  /** Collects a line for each value that the request's version does not have. */
  readonly warnings: string[];
}

export interface Shape<T> {
  /** Refuses with InvalidArgument, naming the field. */
  read(json: unknown, at: Place): T;
  write(value: T, version: ApiVersion): unknown;
  /** Whether Docker leaves this value out. */
  isEmpty?(value: T): boolean;
}

export function fromJson<T>(shape: Shape<T>, json: unknown, version = NEWEST_API, warnings: string[] = []): T {
  return shape.read(json ?? {}, { path: '', version, warnings });
}

/** The result may hold a bigint, so write it with `stringifyJson`. */
export function toJson<T>(shape: Shape<T>, value: T, version = NEWEST_API): JsonObject {
  return shape.write(value, version) as JsonObject;
}

export function inside(at: Place, step: string | number): Place {
  const suffix = typeof step === 'number' ? `[${step}]` : `${at.path && '.'}${step}`;
  return { ...at, path: at.path + suffix };
}

/** Text is never repeated, since it may be a secret. */
function describe(json: unknown): string {
  if (typeof json === 'string') return 'a string';
  if (Array.isArray(json)) return 'an array';
  return isObject(json) ? 'an object' : String(json);
}

export function wrongType(at: Place, expected: string, json: unknown): ApiError {
  return invalidArgument(`invalid JSON: ${at.path || 'the body'} must be ${expected}, not ${describe(json)}`);
}

export interface FieldOptions {
  /** By default an empty value is left out. `set` writes any that is defined, and `always` writes null otherwise. */
  readonly show?: 'set' | 'always';
  /** The JSON that stands for a missing value, in both directions. */
  readonly absent?: unknown;
  /** The version that added the field. Older requests cannot set it, and older replies have it only when set. */
  readonly since?: ApiVersion;
}

export const ALWAYS: FieldOptions = { show: 'always' };
export const IF_SET: FieldOptions = { show: 'set' };
/** An object that Docker never leaves out. */
export const STRUCT: FieldOptions = { show: 'always', absent: {} };

type Field<M> = { [K in keyof M]-?: readonly [K, Shape<NonNullable<M[K]>>, FieldOptions?] }[keyof M];

/**
 * Docker's name for each field. Under a name that starts with `...`, an object's fields lie flat in its parent.
 * `group` is the reverse: an object in the JSON whose fields lie flat in the message.
 */
export type Fields<M> = Readonly<Record<string, Field<M> | { readonly group: Fields<M> }>>;

type AnyField = readonly [string, Shape<unknown>, FieldOptions?];
type Entries = readonly (readonly [string, AnyField | { readonly group: Entries }])[];

function entriesOf<M>(fields: Fields<M>): Entries {
  return Object.entries(fields).map(([name, field]) => [
    name,
    'group' in field ? { group: entriesOf(field.group) } : (field as unknown as AnyField),
  ]);
}

function readFields(entries: Entries, json: unknown, message: JsonObject, at: Place): void {
  if (!isObject(json)) throw wrongType(at, 'an object', json);
  for (const [name, field] of entries) {
    if ('group' in field) {
      readFields(field.group, member(json, name) ?? {}, message, inside(at, name));
      continue;
    }
    const [key, shape, { absent, since = 0 } = {}] = field;
    const flat = name.startsWith('...');
    const given = flat ? json : (member(json, name) ?? absent);
    if (given === undefined) continue;
    const place = flat ? at : inside(at, name);
    const value = shape.read(given, place);
    if (at.version >= since) message[key] = value;
    else if (!shape.isEmpty?.(value)) {
      at.warnings.push(`${place.path} was ignored: it needs API version ${formatVersion(since)} or later`);
    }
  }
}

function writeFields(entries: Entries, message: JsonObject, version: ApiVersion): JsonObject {
  const json: JsonObject = {};
  for (const [name, field] of entries) {
    if ('group' in field) {
      json[name] = writeFields(field.group, message, version);
      continue;
    }
    const [key, shape, options] = field;
    const value = message[key];
    const show = version < (options?.since ?? 0) && options?.show === 'always' ? undefined : options?.show;
    if (name.startsWith('...')) Object.assign(json, shape.write(value ?? {}, version));
    else if (value === undefined) {
      if (show === 'always') json[name] = options?.absent ?? null;
    } else if (show || !shape.isEmpty?.(value)) json[name] = shape.write(value, version);
  }
  return json;
}

/** As in Docker, null means absent and an unknown key is ignored. */
export function struct<M extends object>(type: { create(): M }, fields: Fields<NoInfer<M>>): Shape<M> {
  const entries = entriesOf(fields);
  return {
    read(json, at) {
      const message = type.create();
      readFields(entries, json, message as JsonObject, at);
      return message;
    },
    write: (message, version) => writeFields(entries, message as JsonObject, version),
  };
}

/** A struct for which the protocol has no message. */
export function record<M extends object>(empty: M, fields: Fields<NoInfer<M>>): Shape<M> {
  return struct<M>({ create: () => ({ ...empty }) }, fields);
}

/** Converts further, after reading and before writing. */
export function via<A, B>(
  shape: Shape<A>,
  read: (value: A, at: Place) => B,
  write: (value: B, version: ApiVersion) => A,
): Shape<B> {
  const { isEmpty } = shape;
  return {
    read: (json, at) => read(shape.read(json, at), at),
    write: (value, version) => shape.write(write(value, version), version),
    isEmpty: isEmpty && ((value) => isEmpty(write(value, NEWEST_API))),
  };
}

/** Checks or completes a value after reading it. */
export function checked<T>(shape: Shape<T>, check: (value: T, at: Place) => T): Shape<T> {
  return { ...shape, read: (json, at) => check(shape.read(json, at), at) };
}

/** Writes a message that many objects share only once. The JSON is then shared too, so nobody may change it. */
export function shared<T extends object>(shape: Shape<T>): Shape<T> {
  const written = new WeakMap<T, { version: ApiVersion; json: unknown }>();
  return {
    ...shape,
    write(value, version) {
      let known = written.get(value);
      if (known?.version !== version) {
        known = { version, json: shape.write(value, version) };
        written.set(value, known);
      }
      return known.json;
    },
  };
}
