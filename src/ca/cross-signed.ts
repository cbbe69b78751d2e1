// During a rotation that stock began, managers show a chain that OpenSSL refuses although its signatures are good.
import { connect } from 'node:tls';
import { messageOf } from '../api/errors.js';
import { splitHostPort } from '../model/address.js';
import { CA_NAME, isSignedBy, parseCertificates } from './certificate.js';
import { toPem } from './der.js';

const TIMEOUT_MS = 5000;

export function isUntrustedChain(error: unknown): boolean {
  return /self.signed certificate|unable to (verify the first|get local issuer) certificate/.test(messageOf(error));
}

function intermediateAt(address: string): Promise<Buffer | undefined> {
  return new Promise((resolve) => {
    const options = { ...splitHostPort(address), servername: CA_NAME, ALPNProtocols: ['h2'] };
    // Nothing is sent, and the caller checks what comes back against the root.
    const socket = connect({ ...options, rejectUnauthorized: false }, () => {
      const raw = socket.getPeerCertificate(true).issuerCertificate?.raw;
      resolve(raw && toPem('CERTIFICATE', raw));
      socket.destroy();
    });
    socket.setTimeout(TIMEOUT_MS, () => socket.destroy());
    socket.on('error', () => {}).on('close', () => resolve(undefined));
  });
}

/** The intermediate that a manager shows, if the root signed it. */
export async function fetchCrossSigned(address: string, root: Buffer): Promise<Buffer | undefined> {
  const pem = await intermediateAt(address);
  if (!pem) return undefined;
  const [crossSigned] = parseCertificates(pem);
  return crossSigned.x509.ca && parseCertificates(root).some((trusted) => isSignedBy(crossSigned, trusted))
    ? pem
    : undefined;
}
