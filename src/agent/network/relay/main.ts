// The IPv6 relay's own process, which outlives swarmd. Each line from swarmd lists the ports, and none ends it.
import { rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { createInterface } from 'node:readline';
import { Relay } from './relay.js';

const [socketPath = '', from = '', to = ''] = process.argv.slice(2);
const relay = new Relay(from, to);
process.title = 'starling-relay';

rmSync(socketPath, { force: true });
createServer((socket) => {
  socket.on('error', () => {});
  let turn = Promise.resolve();
  createInterface(socket)
    .on('error', () => {})
    .on('line', (line) => {
      if (!line) {
        rmSync(socketPath, { force: true });
        process.exit();
      }
      turn = turn
        .then(() => relay.serve(line.split(' ')))
        .then(
          (ports) => void socket.write(`${JSON.stringify({ ports })}\n`),
          (error: Error) => void socket.write(`${JSON.stringify({ error: error.message })}\n`),
        );
    });
}).listen(socketPath, () => process.stdout.on('error', () => {}).write('\n'));
