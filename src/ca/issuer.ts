// Who signs a node's certificate now: the root or the one being phased in, here or at an external CA.
import type { Identity } from '../api/calls.js';
import { failedPrecondition } from '../api/errors.js';
import type { Cluster } from '../api/swarmkit.js';
import { toMillis } from '../api/time.js';
import type { TlsMaterial } from '../rpc/connection.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Term } from '../store/term.js';
import { signLeafExternally, urlsFor } from './external.js';
import { loadRoot, type Root } from './roots.js';
import { DEFAULT_EXPIRY_MS, MIN_EXPIRY_MS, publicKeyOfCsr, signLeaf } from './signing.js';

export interface CaTerm extends Term {
  /** The leader's own certificate, which it shows to an external CA. */
  readonly tls?: () => TlsMaterial;
}

/** The root that every node should have its certificate from. */
export function targetRoot({ rootCa }: Cluster): Root {
  if (!rootCa) throw failedPrecondition('the cluster has no root CA');
  return loadRoot(rootCa.rootRotation ?? rootCa);
}

export function nodeLifetime({ spec }: Cluster): number {
  const configured = toMillis(spec?.caConfig?.nodeCertExpiry);
  return configured < MIN_EXPIRY_MS ? DEFAULT_EXPIRY_MS : configured;
}

export function signsExternally(cluster: Cluster): boolean {
  return urlsFor(cluster.spec?.caConfig, targetRoot(cluster).certificate, !cluster.rootCa?.rootRotation).length > 0;
}

/** Gives the leaf and its intermediates. An external CA that is configured for the root signs even if we could. */
export async function issue(
  runtime: Runtime,
  cluster: Cluster,
  identity: Identity,
  csr: Buffer,
  tls?: TlsMaterial,
  lifetimeMs?: number,
): Promise<Buffer> {
  const publicKey = publicKeyOfCsr(csr);
  const { certificate: root, signer } = targetRoot(cluster);
  const rotation = cluster.rootCa?.rootRotation;
  const config = cluster.spec?.caConfig;
  const urls = urlsFor(config, root, !rotation);
  const expiryMs = lifetimeMs ?? nodeLifetime(cluster);
  if (lifetimeMs !== undefined && urls.length > 0) {
    throw failedPrecondition("the external CA's profile decides how long a certificate lasts: give no duration");
  }
  const leaf =
    signer && urls.length === 0
      ? signLeaf(runtime, signer, { identity, publicKey, expiryMs })
      : await signLeafExternally({ root, urls, tls }, identity, csr);
  return rotation ? Buffer.concat([leaf, rotation.crossSignedCaCert]) : leaf;
}
