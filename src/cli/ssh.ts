// Command lines for the system's ssh, which brings the user's own configuration, keys and host key checks.
import { shellQuote } from '../model/shell.js';
import { usageError } from './errors.js';

export interface SshDestination {
  readonly user?: string;
  /** A name, an address, or an alias from the user's ssh configuration. */
  readonly host: string;
  readonly port?: number;
}

/** From `dial-stdio`. It ends whatever the login scripts have printed, and says that the socket has answered. */
export const GREETING = 'starling dial-stdio 1\n';

const MAX_LENGTH = 512;
// ssh may pass the user and the host to a ProxyCommand's shell, so neither may hold what a shell reads.
const DESTINATION = /^(?:ssh:\/\/)?(?:(\w[\w.@-]*)@)?(?:\[([\da-fA-F:.]+)\]|(\w[\w.-]*))(?::(\d{1,5}))?\/?$/;

/** Reads `[ssh://][USER@]HOST[:PORT]`. */
export function parseDestination(text: string): SshDestination {
  const [, user, address, name, digits] = (text.length <= MAX_LENGTH && DESTINATION.exec(text)) || [];
  const host = name ?? (address?.includes(':') ? address : undefined);
  const port = digits === undefined ? undefined : Number(digits);
  if (!host || port === 0 || (port ?? 0) > 65_535) {
    throw usageError(
      `invalid ssh destination "${text}": expected [USER@]HOST[:PORT], with an IPv6 address in brackets`,
    );
  }
  return { ...(user && { user }), host, ...(port && { port }) };
}

/** As `parseDestination` reads it, without the scheme. */
export function destinationText({ user, host, port }: SshDestination): string {
  return `${user ? `${user}@` : ''}${host.includes(':') ? `[${host}]` : host}${port ? `:${port}` : ''}`;
}

/** The arguments of `ssh` that run `command`, each word as it is, on the destination. */
export function sshArguments(
  { user, host, port }: SshDestination,
  command: readonly string[],
  options: readonly string[] = [],
): string[] {
  return [
    ...['-T', '-o', 'ConnectTimeout=30', '-o', 'ServerAliveInterval=15', ...options],
    ...(user ? ['-l', user] : []),
    ...(port ? ['-p', String(port)] : []),
    '--',
    host,
    command.map(shellQuote).join(' '),
  ];
}
