import { invalidArgument } from '../../api/errors.js';
import type { Timestamp, Version } from '../../api/swarmkit.js';
import { Filters } from './filters.js';

/** Seconds since 1970, with up to nine decimals. */
export function parseUnixTime(text: string): Timestamp | undefined {
  const [, seconds, fraction = ''] = /^(-?\d{1,12})(?:\.(\d+))?$/.exec(text) ?? [];
  return seconds === undefined
    ? undefined
    : { seconds: Number(seconds), nanos: Number(fraction.padEnd(9, '0').slice(0, 9)) };
}

export class Query {
  readonly #values: URLSearchParams;

  constructor(search: string) {
    this.#values = new URLSearchParams(search);
  }

  text(name: string): string {
    return this.#values.get(name) ?? '';
  }

  /** Docker reads most flags loosely: anything but a few words means yes. */
  flag(name: string): boolean {
    return !['', '0', 'no', 'false', 'none'].includes(this.text(name).trim().toLowerCase());
  }

  strictFlag(name: string): boolean {
    const value = this.text(name);
    if (/^(1|t|true)$/i.test(value)) return true;
    if (/^(0|f|false|)$/i.test(value)) return false;
    throw invalidArgument(`invalid value for ${name}: ${value}`);
  }

  /** The version of the object that an update was made from. */
  version(kind: string): Version {
    const value = this.text('version');
    if (/^\d{1,19}$/.test(value)) return { index: Number(value) };
    throw invalidArgument(`invalid ${kind} version '${value}': pass the Version.Index that you read as ?version=`);
  }

  /** Undefined if it is missing or zero. */
  time(name: string): Timestamp | undefined {
    const value = this.text(name);
    const time = parseUnixTime(value || '0');
    if (!time) throw invalidArgument(`invalid value for '${name}': ${JSON.stringify(value)} is not a Unix time`);
    return time.seconds === 0 && time.nanos === 0 ? undefined : time;
  }

  /** Without `accepted`, any key is taken. */
  filters(accepted?: readonly string[]): Filters {
    return Filters.parse(this.text('filters'), accepted);
  }
}
