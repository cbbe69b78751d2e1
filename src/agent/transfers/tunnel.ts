// Mutual TLS between two nodes, over a connection of their own or through the managers' relay.
import { connect as connectTcp, type Socket } from 'node:net';
import { Duplex, PassThrough, Readable } from 'node:stream';
import { connect, createServer, type TLSSocket } from 'node:tls';
import type { Client } from '../../api/calls.js';
import type { TransferChunk, TransfersDefinition } from '../../api/starling.js';
import { splitHostPort } from '../../model/address.js';
import { MAX_TRANSFER_CHUNK_BYTES } from '../../model/limits.js';
import type { TlsMaterial } from '../../rpc/connection.js';
import { onAbort } from '../../runtime/signals.js';

/** The permit's ID is the protocol that both ends name, so a connection serves no other permit. */
export interface Pairing {
  readonly tls: TlsMaterial;
  readonly permitId: string;
  readonly peerId: string;
}

const POLICY = { minVersion: 'TLSv1.3', allowHalfOpen: true, rejectUnauthorized: true } as const;
const HANDSHAKE_TIMEOUT_MS = 15_000;
const KEEPALIVE_MS = 30_000;
/** The receiver's first byte, since TLS 1.3 lets a client finish before the server has judged it. */
const ACCEPTED = Buffer.from([1]);

const isPeer = (socket: TLSSocket, { permitId, peerId }: Pairing): boolean =>
  socket.authorized && socket.getPeerCertificate().subject?.CN === peerId && socket.alpnProtocol === permitId;

export function dialDirect(address: string): Socket {
  return connectTcp({ ...splitHostPort(address), allowHalfOpen: true, noDelay: true }).setKeepAlive(true, KEEPALIVE_MS);
}

/** Resolves once the receiver has accepted this node. Aborting the signal destroys the connection. */
export function secure(carrier: Duplex, pairing: Pairing, signal: AbortSignal): Promise<TLSSocket> {
  return new Promise((resolve, reject) => {
    const options = { ...pairing.tls, ...POLICY, ALPNProtocols: [pairing.permitId] };
    // A node's certificate has its ID, and no address.
    const socket = connect({ ...options, socket: carrier, checkServerIdentity: () => undefined });
    const fail = (error: unknown): void => {
      reject(error);
      socket.destroy();
      carrier.destroy();
    };
    const refused = (): void => fail(new Error('the other node refused the connection'));
    onAbort(signal, () => fail(signal.reason));
    carrier.on('error', fail);
    socket.on('error', fail).once('end', refused);
    socket.once('secureConnect', () => {
      if (!isPeer(socket, pairing)) return fail(new Error('the node that answered is not the one in the permit'));
      const accepted = (): void => {
        if (socket.read(ACCEPTED.length)) resolve(socket.off('end', refused).off('readable', accepted));
      };
      return socket.on('readable', accepted);
    });
  });
}

/** Gives a function that takes connections. The first that proves to be the permit's is the only one let in. */
export function acceptor(pairing: Pairing, admit: (socket: TLSSocket) => void): (carrier: Duplex) => void {
  const options = { requestCert: true, handshakeTimeout: HANDSHAKE_TIMEOUT_MS, ALPNProtocols: [pairing.permitId] };
  let used = false;
  const server = createServer({ ...pairing.tls, ...POLICY, ...options }, (socket) => {
    socket.on('error', () => socket.destroy());
    if (used || !isPeer(socket, pairing)) return void socket.destroy();
    used = true;
    socket.write(ACCEPTED);
    admit(socket);
  }).on('tlsClientError', (_, socket) => socket.destroy());
  return (carrier) =>
    void server.emit(
      'connection',
      carrier.on('error', () => carrier.destroy()),
    );
}

export function relayed(client: Client<typeof TransfersDefinition>, permitId: string, signal: AbortSignal): Duplex {
  const outgoing = new PassThrough({ highWaterMark: MAX_TRANSFER_CHUNK_BYTES });
  async function* requests(): AsyncGenerator<TransferChunk> {
    yield { permitId, data: Buffer.alloc(0) };
    for await (const data of outgoing as AsyncIterable<Buffer>) {
      for (let start = 0; start < data.length; start += MAX_TRANSFER_CHUNK_BYTES) {
        yield { permitId: '', data: data.subarray(start, start + MAX_TRANSFER_CHUNK_BYTES) };
      }
    }
  }
  const answers = client.relayTransfer(requests(), { signal })[Symbol.asyncIterator]();
  // Leaving a loop over the answers would cancel the call, and with it what this end has yet to send.
  async function* incoming(): AsyncGenerator<Buffer> {
    for (let next = await answers.next(); next.value?.data.length; next = await answers.next()) yield next.value.data;
  }
  const carrier = Duplex.from({ readable: Readable.from(incoming(), { objectMode: false }), writable: outgoing });
  onAbort(signal, () => carrier.destroy());
  return carrier.on('error', () => {});
}
