// Trading a join token for a certificate.
import { createHash, KeyObject, webcrypto } from 'node:crypto';
import { Pkcs10CertificateRequestGenerator } from '@peculiar/x509';
import { Connection } from './connection.js';
import { retry } from './util.js';
import { enumOf } from './wire.js';

const ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const { ISSUED } = enumOf('IssuanceStatus.State');

async function withConnection(addr, identity, work) {
  const connection = new Connection(addr, identity);
  try {
    return await work(connection);
  } finally {
    connection.close();
  }
}

/** Downloads the root certificate, and trusts it only if its digest is the one in the token. */
export async function fetchRoot(addr, token) {
  const { certificate } = await withConnection(addr, {}, (c) => c.call('CA/GetRootCACertificate', {}, 5000));
  const digest = BigInt(`0x${createHash('sha256').update(certificate).digest('hex')}`)
    .toString(36)
    .padStart(50, '0');
  if (digest !== token.split('-').at(-2)) throw new Error('the root certificate does not match the token');
  return certificate;
}

export async function newKey() {
  const keys = await webcrypto.subtle.generateKey(ALGORITHM, true, ['sign', 'verify']);
  const csr = await Pkcs10CertificateRequestGenerator.create(
    { name: 'CN=load', keys, signingAlgorithm: ALGORITHM },
    webcrypto,
  );
  return {
    key: Buffer.from(KeyObject.from(keys.privateKey).export({ type: 'pkcs8', format: 'pem' })),
    csr: Buffer.from(`${csr.toString('pem')}\n`),
  };
}

export function join({ addr, stranger, token, key, csr, availability, signal }) {
  return withConnection(addr, stranger, async (connection) => {
    const { node_id } = await connection.call('NodeCA/IssueNodeCertificate', { csr, token, availability });
    return retry(10, signal, async () => {
      const { status, certificate } = await connection.call('NodeCA/NodeCertificateStatus', { node_id }, 5000);
      if (status.state !== ISSUED) throw new Error(`certificate not issued: state ${status.state} ${status.err}`);
      return { id: node_id, ...stranger, key, cert: certificate.certificate };
    });
  });
}
