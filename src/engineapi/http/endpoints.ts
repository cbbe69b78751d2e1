// Reads the settings that say where the Engine API is served.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { createSecureContext } from 'node:tls';
import { invalidArgument, messageOf } from '../../api/errors.js';
import type { Endpoint } from '../../http/listeners.js';
import { splitHostPort } from '../../model/address.js';

export interface TlsFiles {
  readonly caFile?: string | undefined;
  readonly certFile?: string | undefined;
  readonly keyFile?: string | undefined;
}

const TLS_PORT = 2376;

const DEFAULT_GROUP = 'docker';

/** The kernel's limit. Node would cut a longer path short without a word. */
const MAX_SOCKET_PATH_BYTES = process.platform === 'linux' ? 107 : 103;

function readFlagFile(flag: string, path: string | undefined, address: string): Buffer {
  if (!path) {
    throw invalidArgument(
      `${address} needs --tlscacert, --tlscert and --tlskey, since its clients get root: ${flag} is missing`,
    );
  }
  try {
    return readFileSync(path);
  } catch (error) {
    throw invalidArgument(`cannot read ${flag} ${path}: ${messageOf(error)}`);
  }
}

function loadTls(files: TlsFiles, address: string): { ca: Buffer; cert: Buffer; key: Buffer } {
  const ca = readFlagFile('--tlscacert', files.caFile, address);
  const cert = readFlagFile('--tlscert', files.certFile, address);
  const key = readFlagFile('--tlskey', files.keyFile, address);
  if (!ca.includes('BEGIN CERTIFICATE')) throw invalidArgument(`--tlscacert ${files.caFile} holds no PEM certificate`);
  try {
    createSecureContext({ ca, cert, key });
  } catch (error) {
    throw invalidArgument(`--tlscert and --tlskey are not a PEM certificate and its key: ${messageOf(error)}`);
  }
  return { ca, cert, key };
}

/** `getent` also knows the groups that come from a directory service. */
function groupId(name: string): number | undefined {
  if (/^\d+$/.test(name)) return Number(name);
  try {
    const entry = execFileSync('getent', ['group', '--', name], {
      encoding: 'utf8',
      stdio: ['ignore', 'pipe', 'ignore'],
    });
    return Number(entry.split(':')[2]);
  } catch {
    return undefined;
  }
}

function socketGroup(group: string | undefined): number | undefined {
  // The members of `docker` are root on this host already. A daemon that is not root keeps its socket to its own group.
  if (group === undefined) return process.getuid?.() === 0 ? groupId(DEFAULT_GROUP) : undefined;
  const gid = groupId(group);
  if (gid === undefined) throw invalidArgument(`--engine-api-group: there is no group ${JSON.stringify(group)}`);
  return gid;
}

export function parseEndpoint(address: string, tls: TlsFiles, group: string | undefined): Endpoint {
  if (address.startsWith('tcp://')) {
    return { address, ...splitHostPort(address.slice('tcp://'.length), TLS_PORT), tls: loadTls(tls, address) };
  }
  if (!/^unix:\/\/./.test(address)) {
    throw invalidArgument(
      `invalid Engine API address ${JSON.stringify(address)}: expected unix://PATH or tcp://HOST:PORT`,
    );
  }
  const path = resolve(address.slice('unix://'.length));
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
    throw invalidArgument(`the socket path ${path} is longer than ${MAX_SOCKET_PATH_BYTES} bytes`);
  }
  return { address, path, gid: socketGroup(group) };
}
