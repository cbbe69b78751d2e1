// The listening sockets that systemd hands to a service that it starts (sd_listen_fds).
import { fstatSync, readFileSync, statSync } from 'node:fs';

const FIRST_DESCRIPTOR = 3;

/** Names the file at a path, whatever links lead to it. Undefined unless it is a socket. */
export function socketIdOf(path: string): string | undefined {
  try {
    const stats = statSync(path, { bigint: true });
    return stats.isSocket() ? `${stats.dev}-${stats.ino}` : undefined;
  } catch {
    return undefined;
  }
}

export interface ActivatedSocket {
  readonly fd: number;
  /** Undefined unless it is a Unix socket with a path. */
  readonly path: string | undefined;
}

/** Clears the variables, which are not for our children. */
export function takeActivatedSockets(): ActivatedSocket[] {
  const { LISTEN_PID, LISTEN_FDS } = process.env;
  for (const name of ['LISTEN_PID', 'LISTEN_FDS', 'LISTEN_FDNAMES']) delete process.env[name];
  if (Number(LISTEN_PID) !== process.pid) return [];
  // Node cannot ask a Unix socket for its address.
  const table = readFileSync('/proc/net/unix', 'utf8').matchAll(/^(?:\S+ +){6}(\d+) (\/.*)$/gm);
  const paths = new Map([...table].map(([, inode, path]) => [Number(inode), path]));
  return Array.from({ length: Number(LISTEN_FDS) }, (_, i) => FIRST_DESCRIPTOR + i).map((fd) => ({
    fd,
    path: paths.get(fstatSync(fd).ino),
  }));
}
