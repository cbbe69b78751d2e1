// Opens sockets in other network namespaces. Node cannot enter one, so a short-lived child does, and hands them over.
import { spawn } from 'node:child_process';
import type { Socket as UdpSocket } from 'node:dgram';
import type { Server } from 'node:net';
import { errnoOf } from '../../../api/errors.js';
import { TOOL_ENV } from '../kernel/commands.js';
import { BYPASS_ADDRESS, ENGINE_RESOLVER, type Place, REDIRECT_PORT } from './protocol.js';

const TIMEOUT_MS = 30_000;
/** Fewer than the 1,024 files that a process may have open by default. */
const MAX_AT_ONCE = 600;

export interface Sockets {
  readonly udp: UdpSocket;
  readonly tcp: Server;
  /** In a container: the socket from which the Engine's resolver can still be asked. */
  readonly bypass?: UdpSocket;
}

interface Order {
  readonly path: string;
  readonly words: readonly [kind: 'udp' | 'tcp', host: string, port: string];
  resolve(socket: unknown): void;
  reject(error: Error): void;
}

/** The number of the system call `setns`. */
const SETNS: Readonly<Record<string, number>> = { x64: 308, arm64: 268, riscv64: 268, arm: 375, ia32: 346 };

/** Perl can go from namespace to namespace. It binds every socket, and becomes the Node that hands them over. */
const BINDER = `
use Socket; $^F = 1e6;
my ($setns, $node, $script) = splice @ARGV, 0, 3; my (@open, @told);
while (my ($path, $kind, $host, $port) = splice @ARGV, 0, 4) {
  my ($place, $socket); my $tcp = $kind eq 'tcp';
  my $bound = open($place, '<', $path) && syscall($setns + 0, fileno $place, 0) == 0
    && socket($socket, AF_INET, $tcp ? SOCK_STREAM : SOCK_DGRAM, 0)
    && (!$tcp || setsockopt($socket, SOL_SOCKET, SO_REUSEADDR, 1))
    && bind($socket, sockaddr_in($port, inet_aton $host));
  push @told, $bound ? ($kind, 'fd', fileno $socket) : ('error', "cannot bind $host:$port: $!", 0);
  push @open, $socket if $bound;
}
exec $node, '--eval', $script, @told;
`;

/** It is a script, not a module, since that starts in half the time. */
const OPENER = `
const words = process.argv.slice(1);
for (let i = 0; i < words.length / 3; i++) {
  const [kind, host, number] = words.slice(3 * i, 3 * i + 3);
  if (kind === 'error') { process.send([i, host]); continue; }
  const at = host === 'fd' ? { fd: +number } : { host, address: host, port: +number };
  const socket = kind === 'tcp' ? require('net').createServer() : require('dgram').createSocket('udp4');
  socket.on('error', (error) => process.send([i, error.message]));
  socket[kind === 'tcp' ? 'listen' : 'bind'](at, () => process.send([i], socket));
}
process.on('disconnect', () => process.exit());
`;

/** Settles every order, unless it rejects because the program is missing. */
function fill(orders: readonly Order[], program: string, args: readonly string[]): Promise<void> {
  const child = spawn(program, args, {
    env: TOOL_ENV,
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    timeout: TIMEOUT_MS,
  });
  const open = new Set(orders);
  let said = '';
  child.stderr?.on('data', (chunk: Buffer) => {
    said += chunk;
  });
  // The child listens too until it has ended, and would take queries with it.
  child.on('message', ([i, failure]: [number, string?], handle) => {
    const order = orders[i] as Order;
    if (failure === undefined) order.resolve(handle);
    else order.reject(new Error(failure));
    if (open.delete(order) && open.size === 0) child.kill('SIGKILL');
  });
  return new Promise((resolve, reject) => {
    child.on('error', (error) => {
      open.clear();
      reject(error);
    });
    child.on('close', () => {
      for (const order of open) order.reject(new Error(said.trim() || 'the sockets were not handed over'));
      resolve();
    });
  });
}

/** Without Perl each namespace costs a start of Node, so they go one at a time. */
async function fillAll(orders: readonly Order[]): Promise<void> {
  const paths = new Set(orders.map(({ path }) => path));
  const setns = SETNS[process.arch];
  if (setns && paths.size > 1) {
    const words = orders.flatMap(({ path, words }) => [path, ...words]);
    try {
      return await fill(orders, 'perl', ['-e', BINDER, `${setns}`, process.execPath, OPENER, ...words]);
    } catch (error) {
      if (errnoOf(error) !== 'ENOENT') throw error;
    }
  }
  for (const path of paths) {
    const here = orders.filter((order) => order.path === path);
    const words = here.flatMap(({ words }) => words);
    await fill(here, 'nsenter', [`--net=${path}`, process.execPath, '--eval', OPENER, ...words]);
  }
}

const waiting: Order[] = [];
let working = false;

async function work(): Promise<void> {
  while (waiting.length > 0) {
    const orders = waiting.splice(0, MAX_AT_ONCE);
    await fillAll(orders).catch((error: Error) => {
      for (const { reject } of orders) reject(error);
    });
  }
  working = false;
}

/** All that is asked for in one turn of the event loop shares one child. */
function open<T>(path: string, kind: 'udp' | 'tcp', host: string, port: number): Promise<T> {
  if (!working) setImmediate(work);
  working = true;
  return new Promise((resolve, reject) => waiting.push({ path, words: [kind, host, `${port}`], resolve, reject }));
}

export const openUdp = (path: string, host: string, port: number): Promise<UdpSocket> => open(path, 'udp', host, port);

export function closeSockets(sockets: Partial<Sockets>): void {
  for (const socket of Object.values(sockets)) socket.close();
}

export async function openSockets({ path, container }: Place): Promise<Sockets> {
  const [host, port] = container ? [ENGINE_RESOLVER, REDIRECT_PORT] : ['0.0.0.0', 53];
  const opening = [
    openUdp(path, host, port),
    open<Server>(path, 'tcp', host, port),
    container ? openUdp(path, BYPASS_ADDRESS, 0) : undefined,
  ] as const;
  try {
    const [udp, tcp, bypass] = await Promise.all(opening);
    return { udp, tcp, ...(bypass && { bypass }) };
  } catch (error) {
    for (const result of await Promise.allSettled(opening)) if (result.status === 'fulfilled') result.value?.close();
    throw error;
  }
}
