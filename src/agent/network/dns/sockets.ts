// Opens sockets in another network namespace. Node cannot enter one, so a short-lived child does, and hands them over.
import { spawn } from 'node:child_process';
import type { Socket as UdpSocket } from 'node:dgram';
import type { Server } from 'node:net';
import { BYPASS_ADDRESS, ENGINE_RESOLVER, type Place, REDIRECT_PORT } from './protocol.js';

const TIMEOUT_MS = 30_000;

export interface Sockets {
  readonly udp: UdpSocket;
  readonly tcp: Server;
  /** In a container: the socket from which the Engine's resolver can still be asked. */
  readonly bypass?: UdpSocket;
}

/** It is a script, not a module, since that starts in half the time. */
const OPENER = `
const [host, port, bypass] = process.argv.slice(1);
process.on('uncaughtException', (error) => { console.error(error.message); process.exit(1); });
const send = (name, socket) => new Promise((resolve) => process.send(name, socket, resolve));
const udp = (name, at, port) => new Promise((resolve) => {
  const socket = require('dgram').createSocket('udp4').bind(port, at, () => resolve(send(name, socket)));
});
const tcp = new Promise((resolve) => {
  const server = require('net').createServer().listen(+port, host, () => resolve(send('tcp', server)));
});
Promise.all([tcp, udp('udp', host, +port), bypass && udp('bypass', bypass, 0)]);
process.on('disconnect', () => process.exit());
`;

export function closeSockets(sockets: Partial<Sockets>): void {
  for (const socket of Object.values(sockets)) socket.close();
}

export function openSockets({ path, container }: Place): Promise<Sockets> {
  const where = container ? [ENGINE_RESOLVER, `${REDIRECT_PORT}`, BYPASS_ADDRESS] : ['0.0.0.0', '53'];
  const child = spawn('nsenter', [`--net=${path}`, process.execPath, '--eval', OPENER, ...where], {
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    timeout: TIMEOUT_MS,
  });
  const sockets: Record<string, unknown> = {};
  const complete = (): boolean => Object.keys(sockets).length === (container ? 3 : 2);
  let said = '';
  child.stderr?.on('data', (chunk: Buffer) => {
    said += chunk;
  });
  return new Promise((resolve, reject) => {
    child.on('message', (name, handle) => {
      sockets[String(name)] = handle;
      if (!complete()) return;
      child.kill();
      resolve(sockets as unknown as Sockets);
    });
    child.on('error', reject).on('close', () => {
      if (complete()) return;
      closeSockets(sockets);
      reject(new Error(said.trim() || 'the sockets were not handed over'));
    });
  });
}
