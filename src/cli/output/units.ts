// Times and sizes for people.
import type { Duration, Timestamp } from '../../api/swarmkit.js';
import { formatDuration, toMillis } from '../../api/time.js';

const SPANS = [
  ['year', 365 * 86_400],
  ['month', 30 * 86_400],
  ['week', 7 * 86_400],
  ['day', 86_400],
  ['hour', 3600],
  ['minute', 60],
  ['second', 1],
] as const;

export const plural = (amount: number, noun: string): string => `${amount} ${noun}${amount === 1 ? '' : 's'}`;

export function ago(time: Timestamp | undefined, now = Date.now()): string {
  if (!time) return '';
  const seconds = (now - toMillis(time)) / 1000;
  const span = SPANS.find(([, length]) => Math.abs(seconds) >= length);
  if (!span) return 'now';
  return `${plural(Math.floor(Math.abs(seconds) / span[1]), span[0])} ${seconds > 0 ? 'ago' : 'from now'}`;
}

export const timeText = (time: Timestamp | undefined): string => (time ? new Date(toMillis(time)).toISOString() : '');

export const durationText = (value: Duration | undefined): string => (value ? formatDuration(toMillis(value)) : '');

export function sizeText(bytes: number): string {
  if (bytes < 1024) return `${bytes} B`;
  const power = Math.min(6, Math.floor(Math.log2(bytes) / 10));
  const amount = bytes / 1024 ** power;
  return `${amount.toFixed(amount < 10 ? 1 : 0)} ${'KMGTPE'[power - 1]}iB`;
}

/** An enum's name as flags spell it: START_FIRST is start-first. */
export const wordOf = (name: string | undefined): string => (name ?? 'unknown').toLowerCase().replaceAll('_', '-');

const padNumbers = (name: string): string => name.replace(/\d+/g, (digits) => digits.padStart(12, '0'));

/** Puts node2 before node10. Intl.Collator would too, but is slow to load. */
export function sortByName<T>(items: readonly T[], name: (item: T) => string): T[] {
  const keyed = items.map((item) => ({ item, key: padNumbers(name(item)) }));
  return keyed.sort((a, b) => (a.key < b.key ? -1 : a.key > b.key ? 1 : 0)).map(({ item }) => item);
}
