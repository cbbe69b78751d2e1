// Passes a query on to another server, unchanged but for its ID.
import { randomInt } from 'node:crypto';
import { createSocket, type Socket as UdpSocket } from 'node:dgram';
import { connect, isIPv6, type Socket } from 'node:net';
import { type Query, Rcode, rcodeOf } from './answers.js';

const SERVER_TIMEOUT_MS = 2000;
const MAX_SERVERS = 3;
const HEADER_BYTES = 12;

export interface Server {
  readonly host: string;
  readonly port: number;
}

export function framed(message: Buffer): Buffer {
  const length = Buffer.alloc(2);
  length.writeUInt16BE(message.length);
  return Buffer.concat([length, message]);
}

/** Over TCP each message follows its length. */
export function onMessages(socket: Socket, handle: (message: Buffer) => void): void {
  let buffered = Buffer.alloc(0);
  socket.on('data', (chunk: Buffer) => {
    buffered = Buffer.concat([buffered, chunk]);
    while (buffered.length >= 2 && buffered.length >= 2 + buffered.readUInt16BE()) {
      const end = 2 + buffered.readUInt16BE();
      handle(buffered.subarray(2, end));
      buffered = buffered.subarray(end);
    }
  });
}

/** Each query has a socket of its own, and so a source port that nobody can guess. */
function exchange({ bytes, overTcp }: Query, { host, port }: Server): Promise<Buffer | undefined> {
  return new Promise((resolve) => {
    let close: (() => void) | undefined;
    const finish = (answer?: Buffer): void => {
      clearTimeout(timer);
      close?.();
      close = undefined;
      resolve(answer);
    };
    const offer = (answer: Buffer): void => {
      if (answer.length >= HEADER_BYTES && answer.readUInt16BE() === bytes.readUInt16BE()) finish(answer);
    };
    const timer = setTimeout(finish, SERVER_TIMEOUT_MS);
    if (overTcp) {
      const socket = connect(port, host);
      close = () => socket.destroy();
      socket.on('error', () => {}).on('close', () => finish());
      onMessages(socket, offer);
      socket.write(framed(bytes));
    } else {
      const socket = createSocket(isIPv6(host) ? 'udp6' : 'udp4');
      close = () => socket.close();
      socket.on('error', () => finish()).on('message', offer);
      socket.on('connect', () => socket.send(bytes, (error) => error && finish()));
      socket.connect(port, host);
    }
  });
}

/** Tries the servers in turn. Undefined if none gave any answer. */
export async function forward(query: Query, servers: readonly Server[]): Promise<Buffer | undefined> {
  let last: Buffer | undefined;
  for (const server of servers.slice(0, MAX_SERVERS)) {
    last = (await exchange(query, server)) ?? last;
    if (last && ![Rcode.ServerFailure, Rcode.Refused].includes(rcodeOf(last))) break;
  }
  return last;
}

/** For a server that only one given socket can reach, such as the Engine's resolver inside a container. */
export class SharedSocket {
  readonly #waiting = new Map<number, (answer?: Buffer) => void>();

  constructor(
    private readonly socket: UdpSocket,
    private readonly server: Server,
  ) {
    socket.on(
      'message',
      (answer) => answer.length >= HEADER_BYTES && this.#waiting.get(answer.readUInt16BE())?.(answer),
    );
  }

  ask({ bytes }: Query): Promise<Buffer | undefined> {
    let id = randomInt(65_536);
    while (this.#waiting.has(id)) id = randomInt(65_536);
    const copy = Buffer.from(bytes);
    copy.writeUInt16BE(id);
    return new Promise((resolve) => {
      const finish = (answer?: Buffer): void => {
        clearTimeout(timer);
        this.#waiting.delete(id);
        answer?.writeUInt16BE(bytes.readUInt16BE());
        resolve(answer);
      };
      const timer = setTimeout(finish, MAX_SERVERS * SERVER_TIMEOUT_MS);
      this.#waiting.set(id, finish);
      this.socket.send(copy, this.server.port, this.server.host, (error) => error && finish());
    });
  }
}
