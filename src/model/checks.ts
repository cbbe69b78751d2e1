// The small checks that every kind of request is built from.
import { invalidArgument } from '../api/errors.js';
import type { Duration } from '../api/swarmkit.js';
import { toMillis } from '../api/time.js';

export function ensure(condition: unknown, refusal: string): asserts condition {
  if (!condition) throw invalidArgument(refusal);
}

export function required<T>(value: T | undefined, field: string): T {
  ensure(value !== undefined && value !== '', `${field} must be provided`);
  return value;
}

const MAX_SHOWN = 200;

/** An error travels in a header, so a caller's text is cut short in it. */
export function shown(text: string): string {
  return text.length > MAX_SHOWN ? `${text.slice(0, MAX_SHOWN)}...` : text;
}

export function quoted(text: string): string {
  return JSON.stringify(shown(text));
}

const MAX_LISTED = 20;

export function listed(names: readonly string[]): string {
  const more = names.length > MAX_LISTED ? ` and ${names.length - MAX_LISTED} more` : '';
  return names.slice(0, MAX_LISTED).map(shown).join(', ') + more;
}

export function plural(noun: string, count: number): string {
  return count === 1 ? noun : `${noun}s`;
}

export function checkEnum(field: string, value: number, values: Readonly<Record<number, string>>): void {
  if (values[value] !== undefined) return;
  const names = Object.values(values).filter((name) => typeof name === 'string');
  throw invalidArgument(`${field} has the unknown value ${value}: it is one of ${names.join(', ')}`);
}

/** Go holds a duration in 63 bits of nanoseconds. A stock manager could not decode a longer one. */
const MAX_DURATION_SECONDS = 9_223_372_036;
const MAX_NANOS_AT_MAX_SECONDS = 854_775_807;

/** Returns the duration in milliseconds. */
export function checkDuration(field: string, duration: Duration | undefined): number {
  if (!duration) return 0;
  const { seconds, nanos } = duration;
  ensure(seconds >= 0 && nanos >= 0, `${field} cannot be negative`);
  ensure(nanos < 1e9, `${field} is malformed: its nanoseconds make a whole second or more`);
  const fits =
    seconds < MAX_DURATION_SECONDS || (seconds === MAX_DURATION_SECONDS && nanos <= MAX_NANOS_AT_MAX_SECONDS);
  ensure(fits, `${field} cannot be longer than 292 years`);
  return toMillis(duration);
}

/** The first item whose key an earlier one has too, after that earlier one. */
export function firstClash<T>(items: Iterable<T>, keyOf: (item: T) => string): [T, T] | undefined {
  const seen = new Map<string, T>();
  for (const item of items) {
    const key = keyOf(item);
    if (seen.has(key)) return [seen.get(key) as T, item];
    seen.set(key, item);
  }
  return undefined;
}
