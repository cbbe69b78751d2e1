// The host's resolver settings.
import { isIP } from 'node:net';
import { readSmallFile } from '../small-files.js';

export interface ResolvConf {
  readonly servers: readonly string[];
  readonly search: readonly string[];
  readonly options: readonly string[];
}

export function parseResolvConf(text: string): ResolvConf {
  const lines = text.split('\n').map((line) =>
    line
      .replace(/[#;].*/, '')
      .trim()
      .split(/\s+/),
  );
  const values = (...keys: string[]): string[][] =>
    lines.flatMap(([key = '', ...rest]) => (keys.includes(key) ? [rest] : []));
  return {
    servers: values('nameserver').flatMap(([address = '']) => (isIP(address) ? address : [])),
    search: values('search', 'domain').at(-1) ?? [],
    options: values('options').flat(),
  };
}

export async function readResolvConf(): Promise<ResolvConf> {
  return parseResolvConf(readSmallFile('/etc/resolv.conf'));
}
