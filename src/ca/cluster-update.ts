// What a new cluster spec means for the root, the join tokens and the unlock key.
import { invalidArgument, messageOf } from '../api/errors.js';
import { CAConfig, type Cluster, type ClusterSpec, EncryptionKey, type KeyRotation, RootCA } from '../api/swarmkit.js';
import { formatDuration, toMillis } from '../api/time.js';
import type { Random } from '../runtime/random.js';
import { MANAGER, type ParsedCertificate, parseCertificates } from './certificate.js';
import { checkExternalCas, crossSignExternally, type ExternalSigner, reach, urlsFor } from './external.js';
import type { CaTerm } from './issuer.js';
import { checkUserRoot, loadRoot } from './roots.js';
import { createRoot, crossSign, MIN_EXPIRY_MS, type RootPem } from './signing.js';
import { newJoinToken, UNLOCK_KEY_BYTES } from './tokens.js';

type Context = Pick<CaTerm, 'runtime' | 'tls'>;

export function checkCaConfig(config: CAConfig): void {
  if (config.nodeCertExpiry && toMillis(config.nodeCertExpiry) < MIN_EXPIRY_MS) {
    throw invalidArgument(`minimum certificate expiry time is: ${formatDuration(MIN_EXPIRY_MS)}`);
  }
  if (config.signingCaKey.length > 0 && config.signingCaCert.length === 0) {
    throw invalidArgument('if a signing CA key is provided, the signing CA cert must also be provided');
  }
  checkExternalCas(config);
}

/**
 * Checks the spec's CA settings, and gives the fields to store with it. It may call an external CA, so run it
 * before the transaction, and check there that the cluster's version is still that of `cluster`.
 */
export async function securityAfterUpdate(
  context: Context,
  cluster: Cluster,
  spec: ClusterSpec,
  rotation?: KeyRotation,
): Promise<Pick<Cluster, 'rootCa' | 'unlockKeys'>> {
  const { random } = context.runtime;
  const config = spec.caConfig ?? CAConfig.create();
  checkCaConfig(config);
  const unlockKeys = unlockKeysFor(random, cluster.unlockKeys, spec, rotation?.managerUnlockKey);
  const rootCa = await nextRootCa(context, cluster.rootCa ?? RootCA.create(), config);
  await checkSigners(context, cluster, rootCa, config);
  const token = (rotate: boolean | undefined, current = ''): string =>
    rotate ? newJoinToken(random, rootCa.caCert, cluster.fips) : current;
  const joinTokens = {
    ...rootCa.joinTokens,
    worker: token(rotation?.workerJoinToken, rootCa.joinTokens?.worker),
    manager: token(rotation?.managerJoinToken, rootCa.joinTokens?.manager),
  };
  return { rootCa: { ...rootCa, joinTokens }, unlockKeys };
}

export function unlockKeysFor(
  random: Random,
  keys: EncryptionKey[],
  spec: ClusterSpec,
  rotate = false,
): EncryptionKey[] {
  const others = keys.filter(({ subsystem }) => subsystem !== MANAGER);
  if (!spec.encryptionConfig?.autoLockManagers) return others;
  if (!rotate && others.length < keys.length) return keys;
  return [...others, EncryptionKey.create({ subsystem: MANAGER, key: random.bytes(UNLOCK_KEY_BYTES) })];
}

function isSameCertificate(given: Buffer, stored: RootPem | undefined): boolean {
  try {
    return stored !== undefined && parseCertificates(given)[0].pem.equals(loadRoot(stored).certificate.pem);
  } catch {
    return false;
  }
}

async function nextRootCa(context: Context, current: RootCA, config: CAConfig): Promise<RootCA> {
  const { runtime } = context;
  const { rootRotation } = current;
  const base = { ...current, lastForcedRotation: config.forceRotate };
  const begin = async (next: RootPem): Promise<RootCA> => ({
    ...base,
    rootRotation: { ...next, crossSignedCaCert: await crossSigned(context, current, next, config) },
  });
  if (config.signingCaCert.length === 0) {
    return config.forceRotate === current.lastForcedRotation ? current : begin(createRoot(runtime));
  }
  const isCurrent = isSameCertificate(config.signingCaCert, current);
  const isNext = isSameCertificate(config.signingCaCert, rootRotation);
  const given = { caCert: config.signingCaCert, caKey: config.signingCaKey };
  const wanted = checkUserRoot(given, runtime.clock.now(), isCurrent || isNext);
  if (isCurrent) return { ...base, caKey: wanted.caKey, rootRotation: undefined };
  if (isNext && rootRotation) return { ...base, rootRotation: { ...rootRotation, caKey: wanted.caKey } };
  if (loadRoot(wanted).certificate.publicKey.equals(loadRoot(current).certificate.publicKey)) {
    throw invalidArgument('Cannot update to a cert with an identical key: a new root needs a new key');
  }
  return begin(wanted);
}

function external({ tls }: Context, config: CAConfig, root: ParsedCertificate, isCurrent: boolean): ExternalSigner {
  return { root, urls: urlsFor(config, root, isCurrent), tls: tls?.() };
}

async function crossSigned(context: Context, current: RootPem, next: RootPem, config: CAConfig): Promise<Buffer> {
  const [from, to] = [loadRoot(current), loadRoot(next)];
  if (from.signer) return crossSign(context.runtime.random, from.signer, to.certificate);
  if (!to.signer) {
    throw invalidArgument(
      'rotating from one external CA to a different external CA is not supported: rotate to a root of our own first',
    );
  }
  try {
    return await crossSignExternally(external(context, config, from.certificate, true), to.signer);
  } catch (error) {
    throw invalidArgument(`the current root must cross-sign the new one, and did not: ${messageOf(error)}`);
  }
}

/** An update that leaves the signers as they are must not fail because one of them is down. */
async function checkSigners(context: Context, before: Cluster, rootCa: RootCA, config: CAConfig): Promise<void> {
  const { rootRotation } = rootCa;
  const { certificate, signer } = loadRoot(rootRotation ?? rootCa);
  const servers = external(context, config, certificate, !rootRotation);
  if (signer && servers.urls.length === 0) return;
  const urlsBefore = urlsFor(before.spec?.caConfig, certificate, !rootRotation);
  if (rootCa === before.rootCa && servers.urls.length > 0 && servers.urls.join() === urlsBefore.join()) return;
  try {
    await reach(servers);
  } catch (error) {
    const which = rootRotation ? 'desired' : 'current';
    throw invalidArgument(
      `there must be at least one valid, reachable external CA corresponding to the ${which} CA certificate: ${messageOf(error)}`,
    );
  }
}
