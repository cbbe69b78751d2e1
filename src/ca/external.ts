// The CFSSL signing protocol, for a cluster whose root key is kept elsewhere.
import { request } from 'node:https';
import { isIP } from 'node:net';
import { connect } from 'node:tls';
import type { Identity } from '../api/calls.js';
import { invalidArgument, messageOf, unavailable } from '../api/errors.js';
import { type CAConfig, ExternalCA_CAProtocol } from '../api/swarmkit.js';
import type { TlsMaterial } from '../rpc/connection.js';
import {
  type Chain,
  extensionOf,
  isSignedBy,
  OID,
  type ParsedCertificate,
  parseCertificates,
  subjectField,
} from './certificate.js';
import { createCsr, dnsNamesOf, type Signer } from './signing.js';

/** A stock node gives its whole request five seconds, and there may be a second server to try. */
const TIMEOUT_MS = 3000;
const MAX_REPLY_BYTES = 1024 * 1024;

/** The servers that sign as one root. Each must present a certificate from that root. */
export interface ExternalSigner {
  readonly root: ParsedCertificate;
  readonly urls: readonly string[];
  /** The client certificate, for a server that asks for one. */
  readonly tls?: TlsMaterial | undefined;
}

export function checkExternalCas({ externalCas }: CAConfig): void {
  for (const [position, { protocol, url, caCert, options }] of externalCas.entries()) {
    const refuse = (cause: string): Error => invalidArgument(`invalid external CA ${position + 1}: ${cause}`);
    if (protocol !== ExternalCA_CAProtocol.CFSSL) throw refuse('the only protocol is cfssl');
    if (!URL.canParse(url) || new URL(url).protocol !== 'https:') throw refuse('its url must start with https://');
    const [option] = Object.keys(options);
    if (option !== undefined) throw refuse(`the cfssl protocol has no option ${JSON.stringify(option)}`);
    try {
      if (caCert.length > 0) parseCertificates(caCert);
    } catch (error) {
      throw refuse(`its cacert is wrong: ${messageOf(error)}`);
    }
  }
}

/** An entry that names no certificate belongs to the cluster's current root. */
export function urlsFor(config: CAConfig | undefined, root: ParsedCertificate, isCurrent: boolean): string[] {
  const belongs = (caCert: Buffer): boolean =>
    caCert.length === 0 ? isCurrent : parseCertificates(caCert)[0].pem.equals(root.pem);
  return (config?.externalCas ?? []).filter(({ caCert }) => belongs(caCert)).map(({ url }) => url);
}

async function firstThatAnswers<T>({ urls }: ExternalSigner, ask: (url: URL) => Promise<T>): Promise<T> {
  const failures: string[] = [];
  for (const url of urls.map((text) => new URL(text))) {
    try {
      return await ask(url);
    } catch (error) {
      // The origin leaves out a password in the URL.
      failures.push(`external CA ${url.origin}: ${messageOf(error).trim()}`);
    }
  }
  throw unavailable(failures.join('; ') || 'no external CA is configured for it');
}

const tlsOptions = ({ root, tls }: ExternalSigner) => ({
  ca: root.pem,
  cert: tls?.cert,
  key: tls?.key,
  rejectUnauthorized: true,
});

/** Resolves if one of the servers completes a handshake. */
export function reach(signer: ExternalSigner): Promise<void> {
  return firstThatAnswers(
    signer,
    (url) =>
      new Promise((resolve, reject) => {
        const host = url.hostname.replace(/^\[|\]$/g, '');
        const target = { host, port: Number(url.port || 443), ...(isIP(host) ? {} : { servername: host }) };
        const socket = connect({ ...target, ...tlsOptions(signer) }, () => {
          socket.destroy();
          resolve();
        });
        socket.setTimeout(TIMEOUT_MS, () => socket.destroy(new Error('it did not answer in time'))).on('error', reject);
      }),
  );
}

function post(signer: ExternalSigner, url: URL, body: object): Promise<[status: number, text: string]> {
  return new Promise((resolve, reject) => {
    const signal = AbortSignal.timeout(TIMEOUT_MS);
    const fail = (error: Error): void => reject(signal.aborted ? new Error('it did not answer in time') : error);
    const options = { method: 'POST', headers: { 'content-type': 'application/json' }, agent: false, signal };
    const call = request(url, { ...options, ...tlsOptions(signer) }, (response) => {
      let text = '';
      response.setEncoding('utf8').on('error', fail);
      response.on('end', () => resolve([response.statusCode ?? 0, text]));
      response.on('data', (chunk: string) => {
        text += chunk;
        if (text.length > MAX_REPLY_BYTES) call.destroy(new Error('its reply is too large'));
      });
    });
    call.on('error', fail).end(JSON.stringify(body));
  });
}

interface Reply {
  result?: { certificate?: unknown };
  errors?: { message?: unknown }[];
}

function certificateIn(status: number, text: string): Chain {
  let reply: Reply | null;
  try {
    reply = JSON.parse(text);
  } catch {
    throw new Error(`it answered HTTP ${status} with no JSON: the url should end in /api/v1/cfssl/sign`);
  }
  const pem = reply?.result?.certificate;
  if (status === 200 && typeof pem === 'string') return parseCertificates(Buffer.from(pem));
  throw new Error(
    `it answered HTTP ${status}: ${String(reply?.errors?.[0]?.message ?? 'no certificate').slice(0, 300)}`,
  );
}

function sign(signer: ExternalSigner, body: object, check: (certificate: ParsedCertificate) => void): Promise<Buffer> {
  return firstThatAnswers(signer, async (url) => {
    const [certificate] = certificateIn(...(await post(signer, url, body)));
    if (!isSignedBy(certificate, signer.root)) throw new Error("it signed with a key other than the root's");
    check(certificate);
    return certificate.pem;
  });
}

const SERVER_AND_CLIENT = ['1.3.6.1.5.5.7.3.1', '1.3.6.1.5.5.7.3.2'];

/** The server's default profile decides the lifetime. */
export function signLeafExternally(signer: ExternalSigner, identity: Identity, csr: Buffer): Promise<Buffer> {
  const { nodeId, role, clusterId } = identity;
  const hosts = dnsNamesOf(identity);
  const body = {
    certificate_request: csr.toString(),
    hosts,
    subject: { CN: nodeId, names: [{ OU: role, O: clusterId }] },
  };
  return sign(signer, body, (leaf) => {
    const subject = [OID.commonName, OID.unit, OID.organization].map((id) => subjectField(leaf, id));
    if (subject.join() !== [nodeId, role, clusterId].join()) throw new Error('it changed the subject');
    if (leaf.x509.ca) throw new Error('it made a CA certificate for a node');
    if (!hosts.every((host) => leaf.x509.checkHost(host))) throw new Error('it left out DNS names');
    if (!SERVER_AND_CLIENT.every((usage) => leaf.x509.keyUsage?.includes(usage))) {
      throw new Error('its default profile must have the usages "server auth" and "client auth"');
    }
  });
}

/** As stock does, this asks for the server's profile `CA`. */
export function crossSignExternally(signer: ExternalSigner, { certificate, privateKey }: Signer): Promise<Buffer> {
  const csr = createCsr({ privateKey, publicKey: certificate.publicKey }, certificate.subject);
  const value = extensionOf(certificate, OID.basicConstraints)?.toString('hex');
  const body = {
    certificate_request: csr.toString(),
    profile: 'CA',
    extensions: [{ id: '2.5.29.19', critical: true, value }],
  };
  return sign(signer, body, (crossSigned) => {
    if (!crossSigned.x509.ca) throw new Error('its profile "CA" must make CA certificates');
    if (!crossSigned.subject.equals(certificate.subject)) {
      throw new Error("it rewrote the new root's subject: rotate to a generated root first, and then to this one");
    }
  });
}
