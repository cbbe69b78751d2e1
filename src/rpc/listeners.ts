// A manager's two doors: the remote port, with mutual TLS, and its own socket.

import { constants } from 'node:crypto';
import { chmod, mkdir, rm, stat } from 'node:fs/promises';
import type { AddressInfo, ListenOptions, Server, Socket } from 'node:net';
import { dirname, resolve } from 'node:path';
import { createServer, type TLSSocket, type Server as TlsServer } from 'node:tls';
import type { Caller } from '../api/calls.js';
import { errnoOf, failedPrecondition, messageOf } from '../api/errors.js';
import { joinHostPort, splitHostPort } from '../model/address.js';
import { systemClock } from '../runtime/clock.js';
import type { Logger } from '../runtime/logger.js';
import type { LastingSockets } from '../runtime/sockets/lasting-sockets.js';
import { Turnstile } from '../runtime/turnstile.js';
import { AnonymousConnections, TokenHolders } from './anonymous-connections.js';
import { socketIsLive, type TlsMaterial } from './connection.js';
import { callerBehind, identityFrom, isManagerOf } from './forwarding.js';
import { GrpcServer } from './grpc-server.js';
import type { Invoke } from './local.js';
import { REFLECTION_METHODS, withReflection } from './reflection.js';
import { type Identify, MAX_REQUEST_BYTES } from './serving.js';
import { TOKEN_SERVER_NAME } from './token-text.js';
import { Callee } from './trunk/callee.js';
import { acceptTrunks } from './trunk/control-socket.js';
import { TRUNK_PROTOCOL } from './trunk/framing.js';
import { TrustedConnections } from './trusted-connections.js';

const NODE_LIMITS = { maxMessageBytes: MAX_REQUEST_BYTES, maxCallsPerConnection: 100_000 };
const STRANGER_LIMITS = { maxMessageBytes: 64 * 1024, maxCallsPerConnection: 8 };
const TOKEN_LIMITS = { maxMessageBytes: MAX_REQUEST_BYTES, maxCallsPerConnection: 128 };
const HANDSHAKE_TIMEOUT_MS = 30_000;
const HANDSHAKES_PER_TURN = 2;
/** No node resumes a TLS session, and the tickets for that are a fifth of a handshake's cost. */
const TLS_POLICY = { minVersion: 'TLSv1.2', secureOptions: constants.SSL_OP_NO_TICKET } as const;
const KEEPALIVE_MS = 30_000;
const CLOSE_GRACE_MS = 250;
/** The size of sun_path, less its terminator. Node cuts a longer path short without a word. */
const MAX_SOCKET_PATH_BYTES = process.platform === 'linux' ? 107 : 103;

export interface ListenerOptions {
  readonly log: Logger;
  readonly tls: TlsMaterial;
  readonly invoke: Invoke;
  /** Throws for an access token that is not valid. What it returns aborts when the token ends, or is aborted. */
  holdToken?(secret: string, host: string): AbortController;
}

export interface Listener {
  /** As bound, so with the real port where 0 was asked for. */
  readonly address: string;
  /** Open connections carry on, unless their peer's certificate is from a root that is now gone. */
  useCertificates(tls: TlsMaterial): void;
  closeRevoked?(isRevoked: (id: string) => boolean): void;
  close(): Promise<void>;
}

/** Binds, or throws an error that names the address and the cause. */
export function listen(server: Server, options: ListenOptions): Promise<void> {
  const where = options.path ?? joinHostPort(options.host ?? '', options.port ?? 0);
  const causes: Record<string, string> = {
    EADDRINUSE: 'the address is already in use',
    EADDRNOTAVAIL: 'that is not an address of this host',
    EACCES: 'permission denied',
    ENOTFOUND: 'the host name is unknown',
  };
  return new Promise((done, fail) => {
    const refuse = (error: Error): void =>
      fail(failedPrecondition(`cannot listen on ${where}: ${causes[errnoOf(error) ?? ''] ?? messageOf(error)}`));
    server.once('error', refuse).listen({ backlog: 4096, ...options }, () => {
      server.off('error', refuse);
      done();
    });
  });
}

function tlsServer({ log, tls }: ListenerOptions, remote: boolean): TlsServer {
  const ALPNProtocols = remote ? [TRUNK_PROTOCOL, 'h2'] : ['h2'];
  const handshakes = new Turnstile(systemClock, HANDSHAKES_PER_TURN);
  const options = {
    // The one place where Node lets a handshake wait, and it comes before the costly part.
    async SNICallback(_: string, proceed: (error: null) => void): Promise<void> {
      await handshakes.pass();
      proceed(null);
    },
    requestCert: remote,
    rejectUnauthorized: false,
    handshakeTimeout: HANDSHAKE_TIMEOUT_MS,
    noDelay: true,
  };
  return createServer({ ...tls, ...TLS_POLICY, ...options, ALPNProtocols })
    .on('tlsClientError', (error, socket) => {
      log.debug({ peer: socket.remoteAddress, cause: error.message }, 'a TLS handshake failed');
      socket.destroy();
    })
    .on('error', (err) => log.debug({ err }, 'the listener failed'));
}

function asListener(server: TlsServer, address: string, callees: Iterable<{ finish(): void }>): Listener {
  const sockets = new Set<Socket>();
  server.on('connection', (socket: Socket) => sockets.add(socket.once('close', () => sockets.delete(socket))));
  return {
    address,
    useCertificates: (tls) => server.setSecureContext({ ...tls, ...TLS_POLICY }),
    async close() {
      const closed = new Promise((done) => server.close(done));
      // Answers that are on their way get a moment to leave.
      for (const callee of callees) callee.finish();
      const force = setTimeout(() => {
        for (const socket of sockets) socket.destroy();
      }, CLOSE_GRACE_MS);
      await closed;
      clearTimeout(force);
    },
  };
}

const CERTIFICATE_PROBLEMS: Readonly<Record<string, string>> = {
  CERT_HAS_EXPIRED: "the one shown has expired by this manager's clock",
  CERT_NOT_YET_VALID: "the one shown is not valid yet by this manager's clock: check both hosts' clocks",
};

function peerOf(socket: TLSSocket): Caller {
  const address = joinHostPort(socket.remoteAddress?.replace(/^::ffff:(?=\d+\.)/, '') ?? '', socket.remotePort ?? 0);
  const { subject, valid_from: from, valid_to: until } = socket.getPeerCertificate();
  if (!subject) return { address };
  const identity = socket.authorized ? identityFrom(subject.CN, subject.OU, subject.O) : undefined;
  if (identity) return { identity, address, validity: { from: Date.parse(from), until: Date.parse(until) } };
  const problem = CERTIFICATE_PROBLEMS[String(socket.authorizationError)];
  return { address, certificateProblem: problem ?? 'the one shown was not issued by its CA' };
}

/** A peer's certificate is read once for its connection, and decides the limits of its calls. */
export async function listenRemote(address: string, clusterId: string, options: ListenerOptions): Promise<Listener> {
  const { host, port } = splitHostPort(address);
  const trusted = new TrustedConnections(options.log, options.tls.ca);
  const anonymous = new AnonymousConnections();
  const holders = new TokenHolders(options);
  const newcomers = new Turnstile(systemClock, HANDSHAKES_PER_TURN);
  const forNodes = new GrpcServer({ ...options, ...NODE_LIMITS });
  const forStrangers = new GrpcServer({ ...options, ...STRANGER_LIMITS });
  const forTokens = new GrpcServer({ ...options, ...TOKEN_LIMITS });
  const callees = new Set<GrpcServer | Callee>([forNodes, forStrangers, forTokens]);

  function serveTrunk(socket: TLSSocket, identify: Identify): void {
    const trunk = new Callee(socket, { ...options, ...NODE_LIMITS, identify });
    callees.add(trunk);
    socket.once('close', () => callees.delete(trunk));
  }

  const server = tlsServer(options, true).on('secureConnection', async (socket) => {
    socket.on('error', () => socket.destroy());
    // Handshakes that began one by one may end together, and what follows costs as much again.
    const turn = newcomers.pass();
    if (turn) await turn;
    if (socket.destroyed || !socket.remoteAddress) return socket.destroy();
    socket.setKeepAlive(true, KEEPALIVE_MS).disableRenegotiation();
    const peer = peerOf(socket);
    if (peer.identity) trusted.add(socket, peer);
    const isManager = isManagerOf(clusterId, peer);
    const identify: Identify = (header) => callerBehind(trusted.current(peer), header, clusterId);
    if (socket.alpnProtocol === TRUNK_PROTOCOL) return isManager ? serveTrunk(socket, identify) : socket.destroy();
    // A stock node offers no protocol once it has renewed its certificate, and Node's HTTP/2 would drop it.
    socket.alpnProtocol = 'h2';
    if (socket.servername === TOKEN_SERVER_NAME) {
      const byToken = holders.admit(socket, peer.address);
      return byToken ? forTokens.serve(socket, byToken) : socket.destroy();
    }
    if (peer.identity) return forNodes.serve(socket, identify, isManager);
    return anonymous.admit(socket) ? forStrangers.serve(socket, identify) : socket.destroy();
  });
  await listen(server, { host: host || undefined, port });
  const listener = asListener(server, joinHostPort(host, (server.address() as AddressInfo).port), callees);
  return {
    ...listener,
    useCertificates(tls) {
      listener.useCertificates(tls);
      trusted.useRoots(tls.ca).catch((err) => options.log.error({ err }, 'cannot judge connections by the new root'));
    },
    closeRevoked: (isRevoked) => trusted.closeRevoked(isRevoked),
  };
}

async function bindPrivately(server: Server, path: string): Promise<void> {
  const leftOver = (await stat(path).catch(() => undefined))?.isSocket() && !(await socketIsLive(path));
  if (leftOver) await rm(path);
  // The socket is created inside the call, so it is never open to others.
  const umask = process.umask(0o177);
  const listening = listen(server, { path });
  process.umask(umask);
  await listening;
  await chmod(path, 0o600);
}

/** Whoever can open the socket acts as this node, so only its owner can. `invoke` supplies the identity. */
export async function listenLocal(
  socketPath: string,
  options: ListenerOptions & { readonly sockets?: LastingSockets },
): Promise<Listener> {
  const path = [resolve(socketPath), socketPath].find((each) => Buffer.byteLength(each) <= MAX_SOCKET_PATH_BYTES);
  if (!path) {
    throw failedPrecondition(
      `cannot listen on ${socketPath}: a socket's path is at most ${MAX_SOCKET_PATH_BYTES} bytes`,
    );
  }
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  const caller: Caller = { address: '' };
  const reflecting = { invoke: withReflection(options.invoke), moreMethods: REFLECTION_METHODS };
  const grpcServer = new GrpcServer({ ...options, ...NODE_LIMITS, ...reflecting });
  const server = tlsServer(options, false).on('secureConnection', (socket) => {
    socket.on('error', () => socket.destroy());
    grpcServer.serve(socket, () => caller);
  });
  const callees = new Set<GrpcServer | Callee>([grpcServer]);
  acceptTrunks(server, HANDSHAKE_TIMEOUT_MS, (socket) => {
    const trunk = new Callee(socket, { ...options, ...NODE_LIMITS, identify: () => caller });
    callees.add(trunk);
    socket.once('close', () => callees.delete(trunk));
  });
  const bind = (): Promise<void> => bindPrivately(server, path);
  await (options.sockets?.listen(server, path, bind) ?? bind());
  return asListener(server, path, callees);
}
