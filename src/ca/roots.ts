// A root that a user or the store gave, checked and ready to sign.
import { createPrivateKey, type KeyObject } from 'node:crypto';
import { invalidArgument, messageOf } from '../api/errors.js';
import { isoTime, isSignedBy, type ParsedCertificate, parseCertificates } from './certificate.js';
import { plainPem } from './der.js';
import { algorithmFor, HOUR_MS, type RootPem, type Signer } from './signing.js';

const MIN_ROOT_LIFETIME_MS = 365 * 24 * HOUR_MS;

export interface Root {
  readonly certificate: ParsedCertificate;
  /** Absent where an external CA keeps the key. */
  readonly signer?: Signer;
}

const loaded = new WeakMap<RootPem, Root>();

function privateKeyFrom(pem: Buffer): KeyObject {
  if (pem.includes('ENCRYPTED')) throw new Error('its key has a passphrase: give the key without one');
  try {
    return createPrivateKey(pem);
  } catch {
    throw new Error('its key is not a private key in PEM');
  }
}

export function loadRoot(pem: RootPem): Root {
  let root = loaded.get(pem);
  if (!root) {
    const certificates = parseCertificates(pem.caCert);
    const privateKey = pem.caKey.length > 0 ? privateKeyFrom(pem.caKey) : undefined;
    const certificate = certificates.find(({ x509 }) => !privateKey || x509.checkPrivateKey(privateKey));
    if (!certificate) throw new Error('the key does not match the certificate');
    root = privateKey ? { certificate, signer: { certificate, privateKey } } : { certificate };
    loaded.set(pem, root);
  }
  return root;
}

/** Returns the root as it is stored. One that the cluster already uses may have less than a year left. */
export function checkUserRoot({ caCert, caKey }: RootPem, now: number, inUse = false): RootPem {
  const pem = { caCert, caKey: plainPem(caKey) };
  try {
    if (parseCertificates(pem.caCert).length > 1) throw new Error('it cannot contain multiple certificates');
    const { certificate } = loadRoot(pem);
    algorithmFor(certificate.x509.publicKey);
    if (!certificate.x509.ca) throw new Error('it is not a CA certificate that may sign others');
    if (!isSignedBy(certificate, certificate)) throw new Error('it is not self-signed');
    if (certificate.notBefore > now) throw new Error(`it is not valid until ${isoTime(certificate.notBefore)}`);
    if (!inUse && certificate.notAfter < now + MIN_ROOT_LIFETIME_MS) {
      throw new Error(`it expires too soon, on ${isoTime(certificate.notAfter)}: a root needs at least a year`);
    }
    return { caCert: certificate.pem, caKey: pem.caKey };
  } catch (error) {
    throw invalidArgument(`invalid signing CA certificate: ${messageOf(error)}`);
  }
}
