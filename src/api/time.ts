// Times and durations are milliseconds everywhere but on the wire.
import type { Duration, Timestamp } from './swarmkit.js';

export function toTimestamp(ms: number): Timestamp {
  const seconds = Math.floor(ms / 1000);
  return { seconds, nanos: Math.min(Math.round((ms - seconds * 1000) * 1e6), 999_999_999) };
}

export function toDuration(ms: number): Duration {
  const seconds = Math.trunc(ms / 1000);
  return { seconds, nanos: Math.round((ms - seconds * 1000) * 1e6) };
}

export function toMillis(value: Duration | Timestamp | undefined, whenAbsent = 0): number {
  return value ? value.seconds * 1000 + value.nanos / 1e6 : whenAbsent;
}

const UNITS: Readonly<Record<string, number>> = { ns: 1e-6, us: 1e-3, µs: 1e-3, ms: 1, s: 1e3, m: 6e4, h: 3.6e6 };
const PART = /(\d+\.?\d*|\.\d+)(ns|us|µs|ms|s|m|h)/gy;

/** Reads Docker's notation, such as `1m30s`. Undefined if the text is no duration. */
export function parseDuration(text: string): number | undefined {
  const unsigned = text.replace(/^[+-]/, '');
  if (unsigned === '0') return 0;
  if (unsigned.length > 100) return undefined;
  const parts = [...unsigned.matchAll(PART)];
  if (parts.length === 0 || parts.map(([whole]) => whole).join('') !== unsigned) return undefined;
  const ms = parts.reduce((sum, [, amount, unit]) => sum + Number(amount) * (UNITS[unit as string] as number), 0);
  return text.startsWith('-') ? -ms : ms;
}

/** Writes Docker's notation. */
export function formatDuration(ms: number): string {
  if (ms < 0) return `-${formatDuration(-ms)}`;
  if (ms === 0) return '0s';
  if (ms < 1000) return `${Number(ms.toFixed(6))}ms`;
  const hours = Math.floor(ms / 3.6e6);
  const minutes = Math.floor(ms / 6e4) % 60;
  const seconds = Number(((ms % 6e4) / 1000).toFixed(9));
  return `${hours > 0 ? `${hours}h` : ''}${ms >= 6e4 ? `${minutes}m` : ''}${seconds}s`;
}
