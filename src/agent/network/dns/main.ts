// The name server's process. It outlives swarmd, and ends when it is left with nothing to serve.
import { rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { createInterface } from 'node:readline';
import type { Server } from './forwarding.js';
import { NameServer } from './name-server.js';
import { type Instruction, PROTOCOL_VERSION } from './protocol.js';
import { readResolvConf } from './resolv-conf.js';
import { openSockets } from './sockets.js';

const REREAD_RESOLVERS_MS = 1000;
const socketPath = process.argv[2] as string;

let upstream: { readonly at: number; readonly servers: Promise<Server[]> } | undefined;

const server = new NameServer({
  open: openSockets,
  upstream() {
    if (!upstream || performance.now() - upstream.at > REREAD_RESOLVERS_MS) {
      // With no server listed, the resolver's rule is to ask this machine.
      const hosts = readResolvConf().then(({ servers }) => (servers.length > 0 ? servers : ['127.0.0.1']));
      upstream = { at: performance.now(), servers: hosts.then((list) => list.map((host) => ({ host, port: 53 }))) };
    }
    return upstream.servers;
  },
});

function end(): never {
  rmSync(socketPath, { force: true });
  process.exit();
}

let turn: Promise<unknown> = Promise.resolve();

const control = createServer((socket) => {
  socket.on('error', () => {});
  socket.on('close', () => void turn.then(() => server.isIdle && end()));
  // A line that is cut short by the death of swarmd must not be read.
  createInterface(socket)
    .on('error', () => {})
    .on('line', (line) => {
      if (!line.endsWith('\t')) return;
      const instruction = JSON.parse(line) as Instruction;
      if (instruction.version !== PROTOCOL_VERSION) end();
      turn = turn.then(async () => socket.write(`${JSON.stringify(await server.follow(instruction))}\n`));
    });
});

process.title = 'starling-dns';
process.umask(0o077);
rmSync(socketPath, { force: true });
control.listen(socketPath, () => process.stdout.end('ready\n'));
process.stdout.on('error', () => {});
