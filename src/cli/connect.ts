// Finds and dials the manager that the flags or the environment name.
import { accessSync, constants } from 'node:fs';
import { join } from 'node:path';
import { createSecureContext } from 'node:tls';
import { errnoOf, messageOf, permissionDenied, unavailable } from '../api/errors.js';
import { readFile } from '../compose/notation/files.js';
import { DEFAULT_PORT, joinHostPort, splitHostPort } from '../model/address.js';
import { type Connection, dial, dialSocket, type TlsMaterial, Unreachable } from '../rpc/connection.js';
import { patchGrpc } from '../rpc/grpc-patch.js';
import { DEFAULT_SOCKET } from './default-socket.js';
import { usageError } from './errors.js';
import type { Flags } from './flags.js';
import type { Environment } from './io.js';

export interface Link {
  readonly connection: Connection;
  /** Rewords a failure to connect so that it says what to do. */
  explain(error: unknown): unknown;
}

const TLS_FILES = { tlscacert: 'ca.pem', tlscert: 'cert.pem', tlskey: 'key.pem' } as const;

export function connect(flags: Flags, env: Environment): Link {
  if (flags.has('host') && flags.has('socket')) throw usageError('give either --host or --socket, not both');
  patchGrpc();
  const host = flags.has('socket') ? undefined : (flags.text('host') ?? env.SWARM_HOST);
  if (host && !host.startsWith('unix://')) return remote(host, flags, env);
  const unused = Object.keys(TLS_FILES).find((name) => flags.has(name));
  if (unused) throw usageError(`--${unused} is only for --host tcp://HOST:PORT`);
  return local(host ? host.slice('unix://'.length) : (flags.text('socket') ?? (env.SWARM_SOCKET || DEFAULT_SOCKET)));
}

function local(path: string): Link {
  function explain(error: unknown): unknown {
    if (!(error instanceof Unreachable)) return error;
    try {
      accessSync(path, constants.W_OK);
    } catch (reason) {
      return errnoOf(reason) === 'EACCES'
        ? permissionDenied(`no permission to use ${path}: run swarmctl as the user that runs swarmd`)
        : unavailable(`there is no socket at ${path}: start swarmd, or name its socket with --socket or SWARM_SOCKET`);
    }
    return error.message.includes('ECONNREFUSED')
      ? unavailable(`nothing listens on ${path}: is swarmd running?`)
      : unavailable(`${path} does not answer as swarmd's control socket does (${error.message})`);
  }
  return { connection: dialSocket(path), explain };
}

function remote(url: string, flags: Flags, env: Environment): Link {
  if (/^(?!tcp:)\w+:\/\//.test(url)) throw usageError(`invalid host "${url}": expected tcp://HOST:PORT or unix://PATH`);
  if (flags.text('tlsverify') === 'false') throw usageError('a remote manager is always reached over verified TLS');
  const { host, port } = splitHostPort(url.replace(/^tcp:\/\//, ''), DEFAULT_PORT);
  const read = (name: keyof typeof TLS_FILES): Buffer => {
    const file = flags.text(name) ?? (env.SWARM_CERT_PATH && join(env.SWARM_CERT_PATH, TLS_FILES[name]));
    if (!file) throw usageError(`a remote manager needs --${name}, or SWARM_CERT_PATH with ${TLS_FILES[name]} in it`);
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
  return { connection: dial(joinHostPort(host || '127.0.0.1', port), material), explain: (error) => error };
}
