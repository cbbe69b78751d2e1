import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { checkServerIdentity, createSecureContext } from 'node:tls';
import { credentials } from '@grpc/grpc-js';
import { invalidArgument, messageOf } from '../api/errors.js';
import { joinHostPort, splitHostPort } from '../model/address.js';
import { Connection, type DialOptions, type TlsMaterial } from '../rpc/connection.js';
import type { EtcdSettings } from './open.js';

const DEFAULT_PORT = 2379;
const DEFAULT_PREFIX = '/starling';

/** As the operator gave them. */
export interface EtcdFlags {
  /** URLs, each of which may be a list with commas. */
  readonly endpoints: readonly string[];
  readonly prefix?: string;
  readonly caFile?: string;
  readonly certFile?: string;
  readonly keyFile?: string;
}

/** Checks the flags, and names the one that is wrong. It contacts nothing. */
export function etcdSettings(flags: EtcdFlags): EtcdSettings {
  const urls = flags.endpoints.flatMap((list) => list.split(/[\s,]+/)).filter((url) => url !== '');
  if (urls.length === 0) throw invalidArgument('--store etcd needs --etcd-endpoints');
  if ((flags.certFile === undefined) !== (flags.keyFile === undefined)) {
    throw invalidArgument('--etcd-certfile and --etcd-keyfile go together');
  }
  const parsed = urls.map(parseEndpoint);
  const plain = parsed.find(({ secure }) => !secure);
  if (plain && (flags.caFile ?? flags.certFile ?? parsed.find(({ secure }) => secure)) !== undefined) {
    throw invalidArgument(`--etcd-endpoints: http://${plain.address} has no TLS, but other settings ask for it`);
  }
  let tls = plain ? undefined : readTls(flags);
  return {
    endpoints: parsed.map(({ address }) => address),
    prefix: flags.prefix ?? DEFAULT_PREFIX,
    dial(address) {
      try {
        tls &&= readTls(flags);
      } catch {
        // The files are read for each connection so that they can be renewed, and one may be half written.
      }
      return new Connection(
        `dns:${address}`,
        tls ? secureOptions(tls, address) : { credentials: credentials.createInsecure() },
      );
    },
  };
}

function parseEndpoint(url: string): { address: string; secure: boolean } {
  const [, scheme = 'https', rest = ''] = /^(?:(https?):\/\/)?([^/@]+)\/?$/i.exec(url) ?? [];
  try {
    const { host, port } = splitHostPort(rest, DEFAULT_PORT);
    if (host !== '') return { address: joinHostPort(host, port), secure: scheme.toLowerCase() === 'https' };
  } catch {
    // Said below, with the flag's name.
  }
  throw invalidArgument(
    `--etcd-endpoints: ${JSON.stringify(url.replace(/\/\/.*@/, '//'))} is not of the form https://HOST:PORT, with no user or path`,
  );
}

/** TLS cannot name a server by its IP address, so that gets a stand-in name, and the address is checked here. */
function secureOptions({ ca, key, cert }: Partial<TlsMaterial>, address: string): DialOptions {
  const { host } = splitHostPort(address);
  return {
    credentials: credentials.createSsl(ca, key, cert, {
      rejectUnauthorized: true,
      checkServerIdentity: (_, peer) => checkServerIdentity(host, peer),
    }),
    serverName: isIP(host) ? 'swarm-manager' : undefined,
  };
}

function readTls({ caFile, certFile, keyFile }: EtcdFlags): Partial<TlsMaterial> {
  const ca = readPem('--etcd-cafile', caFile, 'CERTIFICATE');
  const cert = readPem('--etcd-certfile', certFile, 'CERTIFICATE');
  const key = readPem('--etcd-keyfile', keyFile, 'PRIVATE KEY');
  try {
    createSecureContext({ cert, key });
  } catch (error) {
    throw invalidArgument(`--etcd-certfile and --etcd-keyfile are not a usable pair: ${messageOf(error)}`);
  }
  return { ca, cert, key };
}

function readPem(flag: string, path: string | undefined, label: string): Buffer | undefined {
  if (path === undefined) return undefined;
  let pem: Buffer;
  try {
    pem = readFileSync(path);
  } catch (error) {
    throw invalidArgument(`${flag}: ${messageOf(error)}`);
  }
  if (!pem.includes(`${label}-----`)) throw invalidArgument(`${flag}: ${path} holds no ${label.toLowerCase()} in PEM`);
  return pem;
}
