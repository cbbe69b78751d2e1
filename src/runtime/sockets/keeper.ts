// A keeper is a shell that holds a listening socket open, and waits for orders on a named pipe.
//
// It outlives upgrades, so its orders never change: three lines (Node, a script and an address) make it run that
// script with the socket as descriptor 3, and an empty line ends it.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, constants, openSync, rmSync, writeSync } from 'node:fs';
import { createServer, type Server, type Socket } from 'node:net';
import { fileURLToPath } from 'node:url';
import type { Clock } from '../clock.js';
import { within } from '../waiting.js';

const HAND_OVER = fileURLToPath(new URL('hand-over.js', import.meta.url));
const HAND_OVER_MS = 20_000;

const SCRIPT = `rm -f "$1" && mkfifo -m 600 "$1" && exec <>"$1" && echo && exec >/dev/null || exit
while IFS= read -r node && [ "$node" ] && IFS= read -r script && IFS= read -r address
do "$node" "$script" dial "$address" </dev/null
done`;

/** False if nothing reads the pipe. */
function tell(pipe: string, orders: string): boolean {
  let fd: number | undefined;
  try {
    fd = openSync(pipe, constants.O_WRONLY | constants.O_NONBLOCK);
    if (orders) writeSync(fd, orders);
    return true;
  } catch {
    return false;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

export const hasKeeper = (pipe: string): boolean => tell(pipe, '');

export function endKeeper(pipe: string): void {
  tell(pipe, '\n');
  rmSync(pipe, { force: true });
}

/** `path` is there for whoever reads the list of processes. */
export async function startKeeper(pipe: string, server: Server, path: string): Promise<void> {
  const child = spawn('/bin/sh', ['-c', SCRIPT, 'starling-socket-keeper', pipe, path], {
    cwd: '/',
    env: { PATH: process.env.PATH },
    detached: true,
    stdio: ['ignore', 'pipe', 'ignore', (server as unknown as { _handle: { fd: number } })._handle.fd],
  });
  child.unref();
  const output = child.stdout as Socket;
  await Promise.race([once(output, 'data'), once(child, 'close')]);
  output.destroy();
  if (!hasKeeper(pipe)) throw new Error(`cannot make the pipe ${pipe}`);
}

/** Resolves to a handle for `server.listen`. The keeper goes on holding the socket. `address` is a free path. */
export async function takeFromKeeper(clock: Clock, pipe: string, address: string): Promise<object> {
  const meeting = createServer({ pauseOnConnect: true });
  let receiver: ChildProcess | undefined;
  async function receive(): Promise<object> {
    rmSync(address, { force: true });
    await once(meeting.listen(address), 'listening');
    if (!tell(pipe, `${process.execPath}\n${HAND_OVER}\n${address}\n`)) throw new Error('its keeper has ended');
    const [connection] = (await once(meeting, 'connection')) as [Socket];
    receiver = spawn('/bin/sh', ['-c', 'NODE_CHANNEL_FD=3 exec "$@"', '-', process.execPath, HAND_OVER, 'receive'], {
      env: {},
      stdio: ['ignore', 'ignore', 'ignore', connection, 'ipc'],
    });
    connection.destroy();
    return (await once(receiver, 'message'))[1];
  }
  try {
    return await within(clock, HAND_OVER_MS, receive(), () => new Error('its keeper does not answer'));
  } finally {
    meeting.close();
    if (receiver?.connected) receiver.disconnect();
    receiver?.kill();
  }
}
