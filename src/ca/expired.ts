// The way back for a node whose certificate has expired: it proves that it holds the key, while an operator allows it.
import { createPrivateKey, sign, verify } from 'node:crypto';
import { failedPrecondition, invalidArgument, messageOf, permissionDenied } from '../api/errors.js';
import { own } from '../api/objects.js';
import { Readmission, type RenewExpiredRequest, type RenewExpiredResponse } from '../api/starling.js';
import { type Duration, NodeStatus_State } from '../api/swarmkit.js';
import { formatDuration, toMillis, toTimestamp } from '../api/time.js';
import { Records } from '../model/records.js';
import type { TlsMaterial } from '../rpc/connection.js';
import { renewNode, requireCluster } from './authority.js';
import { identityOf, isoTime, parseCertificates, recordedExpiry, verifiedIssuer } from './certificate.js';
import type { CaTerm } from './issuer.js';
import { HOUR_MS } from './signing.js';

export const READMIT_COMMAND = 'swarmctl cluster readmit';
const MAX_READMISSION_MS = 7 * 24 * HOUR_MS;
const MAX_CHAIN_LENGTH = 3;
const READMISSION = new Records('starling.readmission', 'Readmission', Readmission);

const signedPart = (csr: Buffer): Buffer => Buffer.concat([Buffer.from('starling renew expired\n'), csr]);

export function expiredRequest({ cert, key }: TlsMaterial, csr: Buffer): RenewExpiredRequest {
  return { certificate: cert, csr, signature: sign('sha256', signedPart(csr), createPrivateKey(key)) };
}

export async function readmit({ head, runtime }: CaTerm, duration: Duration | undefined): Promise<Readmission> {
  const ms = toMillis(duration, HOUR_MS);
  if (ms < 0 || ms > MAX_READMISSION_MS) {
    throw invalidArgument(`expired nodes can be readmitted for between 0s and ${formatDuration(MAX_READMISSION_MS)}`);
  }
  const readmission = { until: toTimestamp(runtime.clock.now() + ms) };
  await head.transact((tx) => READMISSION.put(tx, runtime.random, 'window', readmission));
  runtime.log.warn({ until: isoTime(toMillis(readmission.until)) }, 'nodes with expired certificates may renew them');
  return readmission;
}

function provenHolder({ head, clusterId }: CaTerm, { certificate, csr, signature }: RenewExpiredRequest) {
  const roots = parseCertificates(requireCluster(head).rootCa?.caCert ?? Buffer.alloc(0));
  try {
    const chain = parseCertificates(certificate, MAX_CHAIN_LENGTH);
    const [leaf] = chain;
    const identity = identityOf(leaf);
    if (identity.clusterId !== clusterId || !verifiedIssuer(chain, roots))
      throw new Error('this cluster did not sign it');
    if (!verify('sha256', signedPart(csr), leaf.x509.publicKey, signature))
      throw new Error('its key did not sign the request');
    return { nodeId: identity.nodeId, leaf };
  } catch (error) {
    throw permissionDenied(`the expired certificate is refused: ${messageOf(error)}`);
  }
}

export async function renewExpired(term: CaTerm, request: RenewExpiredRequest): Promise<RenewExpiredResponse> {
  const { head, runtime } = term;
  const { nodeId, leaf } = provenHolder(term, request);
  const now = runtime.clock.now();
  const known = head.get('node', nodeId);
  if (!known || own(requireCluster(head).blacklistedCertificates, nodeId)) {
    throw permissionDenied(`node ${nodeId} was removed from the cluster: leave, and join again with a token`);
  }
  if (leaf.notAfter > now) {
    throw failedPrecondition(
      `clock skew: the leader's clock reads ${isoTime(now)}, so the certificate has not expired`,
    );
  }
  if (toMillis(READMISSION.get(head, 'window')?.until) <= now) {
    throw failedPrecondition(`to let expired nodes back in, run \`${READMIT_COMMAND}\` on a manager`);
  }
  // Every key that the node ever had would pass the proof, such as one from a copy of its disk.
  if (known.status?.state === NodeStatus_State.READY && (recordedExpiry(known) ?? 0) > now) {
    throw permissionDenied(`node ${nodeId} is up, with a later certificate that is still valid`);
  }
  const node = await renewNode(term, nodeId, request.csr);
  runtime.log.warn(
    { node: nodeId, expired: isoTime(leaf.notAfter) },
    'readmitted a node whose certificate had expired',
  );
  const none = Buffer.alloc(0);
  return {
    certificate: node.certificate?.certificate ?? none,
    root: requireCluster(term.store.committed).rootCa?.caCert ?? none,
  };
}
