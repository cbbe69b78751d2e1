// Removed nodes are listed in the Cluster object for as long as their certificates could be valid.
import type { BlacklistedCertificate, Cluster, Node } from '../api/swarmkit.js';
import { toMillis, toTimestamp } from '../api/time.js';
import { parseCertificates } from './certificate.js';
import { nodeLifetime } from './issuer.js';
import { DEFAULT_EXPIRY_MS, HOUR_MS } from './signing.js';

/** For managers whose clocks lag. */
const GRACE_MS = 7 * 24 * HOUR_MS;

export function withoutExpired(list: Cluster['blacklistedCertificates'], now: number): typeof list {
  return Object.fromEntries(
    Object.entries(list).filter(([, { expiry }]) => !expiry || toMillis(expiry) + GRACE_MS > now),
  );
}

/**
 * The certificate on record need not be the one that lasts longest: a manager may have signed its own, and lifetimes
 * may have been shortened. A node with none on record stays listed for good.
 */
function entryFor(cluster: Cluster, node: Node, now: number): BlacklistedCertificate {
  try {
    const [{ notBefore, notAfter }] = parseCertificates(node.certificate?.certificate ?? Buffer.alloc(0));
    return { expiry: toTimestamp(now + Math.max(notAfter - notBefore, nodeLifetime(cluster), DEFAULT_EXPIRY_MS)) };
  } catch {
    return {};
  }
}

export function blacklistNode(cluster: Cluster, node: Node, now: number): Cluster {
  const blacklistedCertificates = {
    ...withoutExpired(cluster.blacklistedCertificates, now),
    [node.id]: entryFor(cluster, node, now),
  };
  return { ...cluster, blacklistedCertificates };
}
