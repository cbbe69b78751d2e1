// Opens sockets in other network namespaces. Node cannot enter one, so a short-lived child does, and hands them over.
import { spawn } from 'node:child_process';
import type { Socket as UdpSocket } from 'node:dgram';
import type { Server } from 'node:net';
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

/** The numbers of the system calls `setns` and `sendmsg`. */
const SYSTEM_CALLS: Readonly<Record<string, readonly string[]>> = {
  x64: ['308', '46'],
  arm64: ['268', '211'],
  riscv64: ['268', '211'],
  arm: ['375', '296'],
  ia32: ['346', '370'],
};

/**
 * Perl can go from namespace to namespace, and starts in a fraction of Node's time. It sends each socket as Node's
 * `process.send` would, and waits for the acknowledgement. The numbers are Linux's: AF_INET, SOCK_NONBLOCK, SCM_RIGHTS
 * and the like.
 */
const BINDER = String.raw`
my ($setns, $sendmsg) = splice @ARGV, 0, 2;
open my $parent, '+<&=', 3 or die $!;
for (my $i = 0; my ($path, $kind, $host, $port) = splice @ARGV, 0, 4; $i++) {
  my ($place, $socket); my $tcp = $kind eq 'tcp';
  my $bound = open($place, '<', $path) && syscall($setns + 0, fileno $place, 0) == 0
    && socket($socket, 2, ($tcp ? 1 : 2) | 2048, 0) && (!$tcp || setsockopt($socket, 1, 2, 1))
    && bind($socket, pack 'S n C4 x8', 2, $port, split /\./, $host) && (!$tcp || listen($socket, 511));
  if (!$bound) { syswrite $parent, qq([$i,"cannot bind $host:$port: $!"]\n); next }
  my $type = $tcp ? '"net.Server"' : '"dgram.Socket","dgramType":"udp4"';
  my $line = qq({"cmd":"NODE_HANDLE","type":$type,"msg":[$i]}\n);
  my $parts = pack 'P L!', $line, length $line;
  my $rights = pack 'L! i i i', length(pack 'L! i i i'), 1, 1, fileno $socket;
  my $message = pack 'L! L x![P] P L! P L! i x![P]', 0, 0, $parts, 1, $rights, length $rights, 0;
  syscall($sendmsg + 0, 3, $message, 0) > 0 && readline($parent) =~ /NODE_HANDLE_ACK/ or die $!;
}
`;

/** For a host without Perl. It is a script, not a module, since that starts in half the time. */
const OPENER = `
const words = process.argv.slice(1);
for (let i = 0; i < words.length / 3; i++) {
  const [kind, host, number] = words.slice(3 * i, 3 * i + 3);
  const at = { host, address: host, port: +number };
  const socket = kind === 'tcp' ? require('net').createServer() : require('dgram').createSocket('udp4');
  socket.on('error', (error) => process.send([i, error.message]));
  socket[kind === 'tcp' ? 'listen' : 'bind'](at, () => process.send([i], socket));
}
process.on('disconnect', () => process.exit());
`;

/** Gives the orders that the program has left unsettled, with the reason. */
function fill(orders: readonly Order[], program: string, args: readonly string[]): Promise<[Order[], Error]> {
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
    if (failure !== undefined) order.reject(new Error(failure));
    else if (handle) order.resolve(handle);
    else return;
    if (open.delete(order) && open.size === 0) child.kill('SIGKILL');
  });
  return new Promise((resolve) => {
    child.on('error', (error) => resolve([[...open], error]));
    child.on('close', () => resolve([[...open], new Error(said.trim() || 'the sockets were not handed over')]));
  });
}

/** Without Perl each namespace costs a start of Node, so they go one at a time. */
async function fillAll(orders: readonly Order[]): Promise<void> {
  const calls = SYSTEM_CALLS[process.arch];
  const all = orders.flatMap(({ path, words }) => [path, ...words]);
  const [left] = calls ? await fill(orders, 'perl', ['-e', BINDER, ...calls, ...all]) : [orders];
  for (const path of new Set(left.map(({ path }) => path))) {
    const here = left.filter((order) => order.path === path);
    const words = here.flatMap(({ words }) => words);
    const [failed, why] = await fill(here, 'nsenter', [`--net=${path}`, process.execPath, '--eval', OPENER, ...words]);
    for (const { reject } of failed) reject(why);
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
