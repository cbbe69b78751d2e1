// Getting a certificate from a cluster: the first one with a token, and later ones with the one before.
import type { Channel } from '../api/calls.js';
import { ApiError, Code, failedPrecondition, hasCode, invalidArgument, messageOf } from '../api/errors.js';
import {
  CADefinition,
  ControlDefinition,
  IssuanceStatus_State,
  IssueNodeCertificateRequest,
  NodeCADefinition,
  type NodeSpec_Availability,
} from '../api/swarmkit.js';
import type { DialOptions } from '../rpc/connection.js';
import type { Runtime } from '../runtime/runtime.js';
import { Backoff, sleep } from '../runtime/waiting.js';
import { CA_NAME, identityOf, isoTime, MANAGER, type ParsedCertificate, parseCertificates } from './certificate.js';
import { fetchCrossSigned, isUntrustedChain } from './cross-signed.js';
import { type Credentials, createKeys, type KeyPlace, type KeyStore } from './key-store.js';
import { createCsr, type KeyPair, newKeyPair } from './signing.js';
import { parseJoinToken, rootDigest } from './tokens.js';

/** `dial` of rpc/connection.ts, or a simulation's. */
export type SecureDialer = (address: string, options: DialOptions) => Channel;

export const CALL_TIMEOUT_MS = 10_000;
const WITHDRAW_TIMEOUT_MS = 3000;

export interface Link {
  readonly runtime: Runtime;
  readonly dial: SecureDialer;
  readonly signal?: AbortSignal | undefined;
}

export async function withChannel<T>(channel: Channel, use: (channel: Channel) => Promise<T>): Promise<T> {
  try {
    return await use(channel);
  } finally {
    channel.close();
  }
}

async function askForCertificate(
  { signal }: Link,
  channel: Channel,
  request: IssueNodeCertificateRequest,
): Promise<string> {
  const options = { timeoutMs: CALL_TIMEOUT_MS, signal };
  return (await channel.client(NodeCADefinition).issueNodeCertificate(request, options)).nodeId;
}

/** Our CA has signed before it answers. Stock's signs later, and may first show the certificate before this one. */
async function collectCertificate(
  { runtime, signal }: Link,
  channel: Channel,
  nodeId: string,
  csr: Buffer,
): Promise<Buffer> {
  const backoff = new Backoff(runtime.random, 50, 1000);
  for (const deadline = runtime.clock.monotonic() + CALL_TIMEOUT_MS; runtime.clock.monotonic() < deadline; ) {
    const { status, certificate } = await channel
      .client(NodeCADefinition)
      .nodeCertificateStatus({ nodeId }, { timeoutMs: CALL_TIMEOUT_MS, signal });
    if (certificate?.csr.equals(csr)) {
      if (status?.state === IssuanceStatus_State.FAILED) throw failedPrecondition(`the CA refused: ${status.err}`);
      if (certificate.certificate.length > 0) return certificate.certificate;
    }
    await sleep(runtime.clock, backoff.next(), signal);
  }
  throw new ApiError(Code.DeadlineExceeded, 'the CA did not sign the certificate in time');
}

export async function requestCertificate(link: Link, channel: Channel, csr: Buffer): Promise<Buffer> {
  const nodeId = await askForCertificate(link, channel, IssueNodeCertificateRequest.create({ csr }));
  return collectCertificate(link, channel, nodeId, csr);
}

/** Why a certificate that has just been signed is not valid by this node's clock. */
export function skewAgainst(leaf: ParsedCertificate, now: number): string | undefined {
  if (now >= leaf.notBefore && now <= leaf.notAfter) return undefined;
  return (
    `clock skew: this node's clock reads ${isoTime(now)}, and the cluster has just signed a certificate that is valid ` +
    `from ${isoTime(leaf.notBefore)} to ${isoTime(leaf.notAfter)}. Set the clock of this node or of the leader`
  );
}

/** A new manager asks for the unlock key first, so that its key never reaches the disk unsealed. */
export async function credentialsFor(
  { runtime, dial, signal }: Link,
  address: string,
  { ca, cert, pair, wasManager = false }: { ca: Buffer; cert: Buffer; pair: KeyPair; wasManager?: boolean },
): Promise<Credentials> {
  const [leaf] = parseCertificates(cert);
  if (!leaf.publicKey.equals(pair.publicKey)) throw failedPrecondition("the CA signed a key that is not this node's");
  const skew = skewAgainst(leaf, runtime.clock.now());
  if (skew) throw failedPrecondition(skew);
  const key = pair.pem;
  if (wasManager || identityOf(leaf).role !== MANAGER) return { cert, key };
  const { unlockKey, version } = await withChannel(dial(address, { ca, cert, key, serverName: CA_NAME }), (channel) =>
    channel.client(CADefinition).getUnlockKey({}, { timeoutMs: CALL_TIMEOUT_MS, signal }),
  );
  const lock = { unlockKey: unlockKey.length > 0 ? unlockKey : undefined, clusterVersion: version?.index ?? 0 };
  return { cert, key, lock };
}

/** Names the clock where TLS failed over a certificate's dates. */
export function explainTls(error: unknown, now: number): unknown {
  if (!/certificate (has expired|is not yet valid)/.test(messageOf(error))) return error;
  return failedPrecondition(
    `${messageOf(error)}. This node's clock reads ${isoTime(now)}: if that is wrong, this is clock skew, so set it. ` +
      "If it is right, check that manager's clock and its log",
  );
}

export interface JoinOptions {
  /** Managers, as `host:port`. They are tried in turn. */
  readonly addresses: readonly string[];
  readonly token: string;
  readonly availability?: NodeSpec_Availability | undefined;
  readonly dial: SecureDialer;
  readonly signal?: AbortSignal | undefined;
  /** How long to keep trying managers that are out of reach or have no leader. A refusal ends it at once. */
  readonly retryForMs?: number | undefined;
}

const PASSING = [
  Code.Unavailable,
  Code.DeadlineExceeded,
  Code.ResourceExhausted,
  Code.Aborted,
  Code.Unknown,
  Code.Canceled,
];

/** The role in the result's identity is the token's. A manager has still to join the Raft group. */
export async function joinCluster(place: KeyPlace, options: JoinOptions): Promise<KeyStore> {
  const { runtime } = place;
  const { addresses, dial, signal, availability, retryForMs = 15_000 } = options;
  const token = options.token.trim();
  const pinned = parseJoinToken(token);
  if (pinned.fips)
    throw failedPrecondition('the cluster requires FIPS mode of every node, which Starling does not have');
  if (addresses.length === 0) throw invalidArgument('at least 1 RemoteAddr is required to join');
  const link = { runtime, dial, signal };
  const pair = newKeyPair(runtime.random);
  const request = IssueNodeCertificateRequest.create({ csr: createCsr(pair), token, availability });
  // Kept between attempts, so that a retry does not leave a second node behind.
  let nodeId: string | undefined;
  let untrusted = false;

  async function attempt(address: string): Promise<KeyStore> {
    const { certificate: root } = await withChannel(dial(address, { serverName: CA_NAME }), (channel) =>
      channel.client(CADefinition).getRootCACertificate({}, { timeoutMs: CALL_TIMEOUT_MS, signal }),
    );
    if (rootDigest(root) !== pinned.rootDigest) {
      throw invalidArgument(
        `remote CA does not match fingerprint: the join token is not for the cluster at ${address}, or its root has been rotated since`,
      );
    }
    const crossSigned = untrusted ? await fetchCrossSigned(address, root) : undefined;
    const ca = crossSigned ? Buffer.concat([root, Buffer.from('\n'), crossSigned]) : root;
    const cert = await withChannel(dial(address, { ca, serverName: CA_NAME }), async (channel) => {
      nodeId ??= await askForCertificate(link, channel, request);
      return collectCertificate(link, channel, nodeId, request.csr);
    });
    return createKeys(place, root, await credentialsFor(link, address, { ca, cert, pair }));
  }

  const backoff = new Backoff(runtime.random, 100, 2000);
  const deadline = runtime.clock.monotonic() + retryForMs;
  for (let tries = 1; ; tries++) {
    try {
      return await attempt(addresses[(tries - 1) % addresses.length] as string);
    } catch (cause) {
      const error = explainTls(cause, runtime.clock.now());
      untrusted ||= isUntrustedChain(error);
      const spent = tries >= addresses.length && runtime.clock.monotonic() >= deadline;
      if (signal?.aborted || spent || !hasCode(error, ...PASSING)) throw error;
      if (tries === 1) runtime.log.warn({ cause: error.message }, 'cannot join the cluster yet, and will try again');
      if (tries % addresses.length === 0) await sleep(runtime.clock, backoff.next(), signal);
    }
  }
}

/** Takes the Node of a join that failed out of the cluster, where it would hold up root rotations. Only a manager may. */
export async function withdraw({ runtime, dial }: Link, keys: KeyStore, addresses: readonly string[]): Promise<void> {
  const { nodeId, role } = keys.identity;
  for (const address of role === MANAGER ? addresses : []) {
    try {
      await withChannel(dial(address, keys.tls), (channel) =>
        channel.client(ControlDefinition).removeNode({ nodeId, force: true }, { timeoutMs: WITHDRAW_TIMEOUT_MS }),
      );
      return;
    } catch (error) {
      runtime.log.debug({ address, cause: messageOf(error) }, 'cannot withdraw from the cluster');
    }
  }
  runtime.log.warn(`the join failed, and the cluster may still list this node: run \`docker node rm ${nodeId}\``);
}
