// Removed nodes are listed in the Cluster object for as long as their certificates could be valid.
import type { BlacklistedCertificate, Cluster, Node } from '../api/swarmkit.js';
import { toMillis, toTimestamp } from '../api/time.js';
import { parseCertificates } from './certificate.js';
import { HOUR_MS } from './signing.js';

/** For managers whose clocks lag. */
const GRACE_MS = 7 * 24 * HOUR_MS;

export function withoutExpired(list: Cluster['blacklistedCertificates'], now: number): typeof list {
  return Object.fromEntries(
    Object.entries(list).filter(([, { expiry }]) => !expiry || toMillis(expiry) + GRACE_MS > now),
  );
}

/** A node whose certificate is not on record stays listed for good. */
function entryFor(node: Node): BlacklistedCertificate {
  try {
    return { expiry: toTimestamp(parseCertificates(node.certificate?.certificate ?? Buffer.alloc(0))[0].notAfter) };
  } catch {
    return {};
  }
}

export function blacklistNode(cluster: Cluster, node: Node, now: number): Cluster {
  const blacklistedCertificates = {
    ...withoutExpired(cluster.blacklistedCertificates, now),
    [node.id]: entryFor(node),
  };
  return { ...cluster, blacklistedCertificates };
}
