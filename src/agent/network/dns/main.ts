// The name server's process, which also answers probes. It outlives swarmd, unless it then has nothing to serve.
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { setPriority } from 'node:os';
import { dirname } from 'node:path';
import { createInterface } from 'node:readline';
import { DeputyProcess } from '../deputy/process.js';
import { ANSWER_PORT } from '../probes/datagrams.js';
import { ProbeSockets } from '../probes/probe-sockets.js';
import { Responder } from '../probes/responder.js';
import type { Server } from './forwarding.js';
import { NameServer } from './name-server.js';
import { type Instruction, type Ping, type Pong, PROCESS_TITLE, PROTOCOL_VERSION, type Watch } from './protocol.js';
import { readResolvConf } from './resolv-conf.js';
import { openSockets } from './sockets.js';

const REREAD_RESOLVERS_MS = 1000;
const PRIORITY = -10;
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

const responder = new Responder({ monotonic: () => performance.now(), isAlive: (pid) => existsSync(`/proc/${pid}`) });
// A peer that gets no first answer leaves this node to the leader, so a socket that fails needs only its retry.
const probeSockets = new ProbeSockets(
  ANSWER_PORT,
  (bytes, reply) => responder.receive(bytes, reply),
  () => {},
);
let watched: Watch | undefined;
const deputy = new DeputyProcess(
  () => responder.hostStatus(),
  (amendment) => server.amend(amendment),
);

function pong({ watch }: Ping): Pong {
  watched = watch ?? watched;
  probeSockets.keep(watched?.places ?? []);
  responder.attend(watch);
  return { dead: responder.dead };
}

function end(): never {
  for (const path of [`${socketPath}.pid`, socketPath, `${dirname(socketPath)}/dns.log`]) rmSync(path, { force: true });
  process.exit();
}

let turn: Promise<unknown> = Promise.resolve();
let connections = 0;

const control = createServer((socket) => {
  socket.on('error', () => {});
  connections++;
  deputy.stop();
  socket.on('close', () => {
    if (--connections === 0 && watched) deputy.startSoon(watched);
    void turn.then(() => server.isIdle && !watched?.places.length && end());
  });
  // A line that is cut short by the death of swarmd must not be read.
  createInterface(socket)
    .on('error', () => {})
    .on('line', (line) => {
      if (!line.endsWith('\t')) return;
      const instruction = JSON.parse(line) as Instruction | Ping;
      if (instruction.version !== PROTOCOL_VERSION) end();
      const say = (reply: object): boolean => socket.write(`${JSON.stringify(reply)}\t\n`);
      if ('ping' in instruction) say(pong(instruction));
      else turn = turn.then(async () => say(await server.follow(instruction)));
    });
});

process.title = PROCESS_TITLE;
process.umask(0o077);
try {
  // A busy host must not look dead to its peers.
  setPriority(PRIORITY);
} catch {
  // It may lack the right to.
}
writeFileSync(`${socketPath}.pid`, `${process.pid}`);
rmSync(socketPath, { force: true });
control.listen(socketPath, () => process.stdout.end('ready\n'));
process.stdout.on('error', () => {});
