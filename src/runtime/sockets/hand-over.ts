// A short-lived program that carries a listening socket from its keeper to a new swarmd. Node passes a descriptor only
// over a process's one IPC channel, which it takes at its start, so each leg is a process:
//
//   keeper -> dial -> send ==(a connection to swarmd)==> receive -> send ==(swarmd's IPC channel)==> swarmd
//
// None of them listens, or it would take the clients that are waiting.
import { spawn } from 'node:child_process';
import { connect, Socket } from 'node:net';

const [, program = '', role, address = ''] = process.argv;
/** The listening socket for `dial` and `send`, and the connection for `receive`. */
const INHERITED = 3;
const ONWARD = 4;

function send(socket: number, channel: Socket | number): void {
  spawn(process.execPath, [program, 'send'], {
    env: { NODE_CHANNEL_FD: String(ONWARD) },
    stdio: ['ignore', 'ignore', 'ignore', socket, channel],
  }).on('exit', () => process.exit());
}

if (role === 'dial') {
  const connection = connect(address, () => send(INHERITED, connection));
  // What arrives on it is for `send` to read.
  connection.pause();
} else if (role === 'receive') {
  process.once('message', (_, handle) => send((handle as unknown as { fd: number }).fd, ONWARD));
} else {
  const { _handle: handle } = new Socket({ fd: INHERITED, readable: false }) as unknown as { _handle: Socket };
  // Node drops a message whose sender leaves before anything listens for it.
  process.on('disconnect', () => process.exit()).send?.('socket', handle);
}
