import { invalidArgument } from '../api/errors.js';

export const DEFAULT_PORT = 2377;

export interface HostPort {
  readonly host: string;
  readonly port: number;
}

/** Reads `host:port`, `[v6]:port` or `:port`. With a default port, the port may be left out. */
export function splitHostPort(address: string, defaultPort?: number): HostPort {
  const match = /^(?:\[([^\]\s]+)\]|([^:[\]\s/]*))(?::(\d{1,5}))?$/.exec(address);
  const port = match?.[3] === undefined ? defaultPort : Number(match[3]);
  if (!match || port === undefined || port > 65_535) {
    throw invalidArgument(`invalid address ${JSON.stringify(address)}: expected HOST:PORT, with a port up to 65535`);
  }
  return { host: match[1] ?? match[2] ?? '', port };
}

export function joinHostPort(host: string, port: number): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Whether a host means "every address of this machine". */
export function isWildcard(host: string): boolean {
  return host === '' || host === '0.0.0.0' || host === '::';
}
