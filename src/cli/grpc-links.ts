// The ways to a manager that need gRPC and TLS, which take long to load.
import { createSecureContext } from 'node:tls';
import { messageOf } from '../api/errors.js';
import { readFile } from '../compose/notation/files.js';
import { DEFAULT_PORT, joinHostPort, splitHostPort } from '../model/address.js';
import { Unreachable } from '../rpc/calling.js';
import { type CallChannel, dial, dialSocket, type TlsMaterial } from '../rpc/connection.js';
import { patchGrpc } from '../rpc/grpc-patch.js';
import { TokenConnection } from '../rpc/token-connection.js';
import { TLS_FILES, type TlsFile } from './contexts/endpoint.js';
import type { Endpoint } from './contexts/store.js';
import { usageError } from './errors.js';
import type { Environment } from './io.js';
import type { Link } from './link.js';
import { parseDestination } from './ssh.js';

export function overSocket(path: string): CallChannel {
  patchGrpc();
  return dialSocket(path);
}

/** The tunnel lasts until the signal aborts. */
export async function throughSsh(url: string, env: Environment, signal: AbortSignal): Promise<Link> {
  const { openTunnel } = await import('./ssh-tunnel.js');
  const tunnel = await openTunnel(parseDestination(url), env, signal);
  const explain = (error: unknown): unknown =>
    error instanceof Unreachable
      ? new Unreachable(tunnel.failure()?.message ?? `lost the connection to ${url}`)
      : error;
  return { connection: overSocket(tunnel.path), explain };
}

export function remote(endpoint: Endpoint): Link {
  patchGrpc();
  const { host, port } = splitHostPort(endpoint.host.replace(/^tcp:\/\//, ''), DEFAULT_PORT);
  const address = joinHostPort(host || '127.0.0.1', port);
  if (endpoint.token) {
    const root = endpoint.tlscacert ? readFile(endpoint.tlscacert) : undefined;
    return { connection: new TokenConnection(address, endpoint.token, root), explain: (error) => error };
  }
  const read = (name: TlsFile): Buffer => {
    const file = endpoint[name];
    if (!file)
      throw usageError(
        `a remote manager needs --${name}, or SWARM_CERT_PATH with ${TLS_FILES[name]} in it, or a token in SWARM_TOKEN`,
      );
    return readFile(file);
  };
  // A node's key file may carry PEM headers, which OpenSSL takes for a sign of encryption.
  const bare = (pem: Buffer): Buffer => Buffer.from(pem.toString().replace(/^(?:[\w-]+: .*)?\r?\n/gm, ''));
  const material: TlsMaterial = { ca: read('tlscacert'), cert: read('tlscert'), key: bare(read('tlskey')) };
  try {
    createSecureContext(material);
  } catch (error) {
    throw usageError(
      `--tlscert and --tlskey must be a certificate and its unencrypted key, in PEM: ${messageOf(error)}`,
    );
  }
  return { connection: dial(address, material), explain: (error) => error };
}
