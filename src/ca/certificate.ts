// Reading certificates, and checking a chain against a root.
import { createHash, X509Certificate } from 'node:crypto';
import type { Identity, Role } from '../api/calls.js';
import { type Node, NodeRole } from '../api/swarmkit.js';
import { expect, fromPem, members, oid, readElements, Tag, toPem } from './der.js';

export const MANAGER: Role = 'swarm-manager';
export const WORKER: Role = 'swarm-worker';
/** The name of a root that we make, and a DNS name of every manager. */
export const CA_NAME = 'swarm-ca';

export const roleName = (role: NodeRole): Role => (role === NodeRole.MANAGER ? MANAGER : WORKER);

export const OID = {
  commonName: oid('2.5.4.3'),
  organization: oid('2.5.4.10'),
  unit: oid('2.5.4.11'),
  subjectKeyId: oid('2.5.29.14'),
  keyUsage: oid('2.5.29.15'),
  altNames: oid('2.5.29.17'),
  basicConstraints: oid('2.5.29.19'),
  authorityKeyId: oid('2.5.29.35'),
  extendedKeyUsage: oid('2.5.29.37'),
} as const;

export interface Extension {
  readonly id: Buffer;
  readonly value: Buffer;
  readonly whole: Buffer;
}

export interface ParsedCertificate {
  readonly x509: X509Certificate;
  /** Wrapped as Go wraps it. */
  readonly pem: Buffer;
  /** In DER, as is `publicKey`. Together they are how nodes report an issuer. */
  readonly subject: Buffer;
  readonly publicKey: Buffer;
  readonly notBefore: number;
  readonly notAfter: number;
  readonly extensions: readonly Extension[];
}

export type Chain = readonly [leaf: ParsedCertificate, ...intermediates: ParsedCertificate[]];

function parseOne(der: Buffer): ParsedCertificate {
  const x509 = new X509Certificate(der);
  const all = members(members(readElements(der)));
  const fields = all[0]?.tag === Tag.Explicit ? all.slice(1) : all;
  const wrapped = fields.find(({ tag }) => tag === Tag.Explicit + 3);
  const extensions = (wrapped ? members(readElements(wrapped.content)) : []).map(({ whole, content }) => {
    const parts = readElements(content);
    return {
      id: expect(parts, 0, Tag.Oid).whole,
      value: expect(parts, parts.length - 1, Tag.OctetString).content,
      whole,
    };
  });
  return {
    x509,
    pem: toPem('CERTIFICATE', der),
    subject: expect(fields, 4, Tag.Sequence).whole,
    publicKey: expect(fields, 5, Tag.Sequence).whole,
    notBefore: Date.parse(x509.validFrom),
    notAfter: Date.parse(x509.validTo),
    extensions,
  };
}

/** Throws unless the text holds at least one certificate, and all are well formed. */
export function parseCertificates(pem: Buffer, atMost = Number.POSITIVE_INFINITY): Chain {
  const blocks = fromPem('CERTIFICATE', pem);
  if (blocks.length > atMost) throw new Error(`it holds more than ${atMost} certificates`);
  const [first, ...rest] = blocks.map(parseOne);
  if (!first) throw new Error('it holds no PEM certificate');
  return [first, ...rest];
}

export function extensionOf(certificate: ParsedCertificate, id: Buffer): Buffer | undefined {
  return certificate.extensions.find((extension) => extension.id.equals(id))?.value;
}

export function keyIdFor(publicKey: Buffer): Buffer {
  return createHash('sha256').update(publicKey).digest().subarray(0, 20);
}

/** Undefined for a root that its maker gave none. */
export function keyIdOf(certificate: ParsedCertificate): Buffer | undefined {
  const value = extensionOf(certificate, OID.subjectKeyId);
  return value && expect(readElements(value), 0, Tag.OctetString).content;
}

export function subjectField(certificate: ParsedCertificate, id: Buffer): string | undefined {
  for (const set of members(readElements(certificate.subject))) {
    for (const attribute of readElements(set.content)) {
      const [type, value] = readElements(attribute.content);
      if (type?.whole.equals(id)) return value?.content.toString();
    }
  }
  return undefined;
}

export function identityOf(leaf: ParsedCertificate): Identity {
  const [nodeId, role, clusterId] = [OID.commonName, OID.unit, OID.organization].map((id) => subjectField(leaf, id));
  if (!nodeId || !clusterId || (role !== MANAGER && role !== WORKER)) {
    throw new Error('its subject does not name a node (CN), a role (OU) and a cluster (O)');
  }
  return { nodeId, role, clusterId };
}

export function isSignedBy(certificate: ParsedCertificate, issuer: ParsedCertificate): boolean {
  return (
    issuer.x509.ca && certificate.x509.issuer === issuer.x509.subject && certificate.x509.verify(issuer.x509.publicKey)
  );
}

/** The leaf's issuer, if the chain leads to one of the roots. It goes by signatures alone, and ignores the time. */
export function verifiedIssuer(chain: Chain, roots: readonly ParsedCertificate[]): ParsedCertificate | undefined {
  for (const [position, certificate] of chain.entries()) {
    const root = roots.find((candidate) => isSignedBy(certificate, candidate));
    if (root) return position === 0 ? root : chain[1];
    const next = chain[position + 1];
    if (!next || !isSignedBy(certificate, next)) break;
  }
  return undefined;
}

export const isoTime = (ms: number): string => new Date(ms).toISOString().replace(/\.\d+Z$/, 'Z');

/** When the certificate that the cluster has on record for a node expires. */
export function recordedExpiry(node: Node | undefined): number | undefined {
  try {
    return parseCertificates(node?.certificate?.certificate ?? Buffer.alloc(0))[0].notAfter;
  } catch {
    return undefined;
  }
}
