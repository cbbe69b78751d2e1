// A new cluster: its root, its first certificate, and its first two objects.

import { invalidArgument } from '../api/errors.js';
import { CLUSTER_NAME } from '../api/objects.js';
import {
  Annotations,
  CAConfig,
  Cluster,
  ClusterSpec,
  IssuanceStatus_State,
  Node,
  NodeRole,
  type NodeSpec_Availability,
  NodeSpec_Membership,
  StoreSnapshot,
} from '../api/swarmkit.js';
import { toDuration, toMillis } from '../api/time.js';
import { encode } from '../api/wire.js';
import { parseCidr } from '../model/ip.js';
import { clusterOf } from '../model/view.js';
import { newId } from '../runtime/random.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Head } from '../store/view.js';
import { MANAGER } from './certificate.js';
import { checkCaConfig, unlockKeysFor } from './cluster-update.js';
import { issue } from './issuer.js';
import { createKeys, type KeyPlace, type KeyStore } from './key-store.js';
import { checkUserRoot } from './roots.js';
import { createCsr, createRoot, DEFAULT_EXPIRY_MS, newKeyPair, type RootPem } from './signing.js';
import { newJoinTokens, rootHash, unlockKeyOf } from './tokens.js';

export interface FoundingOptions {
  /** What is absent or zero gets Docker's default. */
  readonly spec?: ClusterSpec | undefined;
  readonly defaultAddressPool?: readonly string[] | undefined;
  readonly subnetSize?: number | undefined;
  readonly dataPathPort?: number | undefined;
  readonly availability?: NodeSpec_Availability | undefined;
}

const MAX_SUBNET_SIZE = 29;

/** The texts are Docker's. */
export function checkNetworking({ defaultAddressPool = [], subnetSize, dataPathPort = 0 }: FoundingOptions): void {
  if (dataPathPort !== 0 && (dataPathPort < 1024 || dataPathPort > 49_151)) {
    throw invalidArgument(`Datapath port number is not in valid range (1024-49151) : ${dataPathPort}`);
  }
  const size = subnetSize || 24;
  if (size > MAX_SUBNET_SIZE) throw invalidArgument(`subnet size is out of range: ${size}`);
  for (const pool of defaultAddressPool) {
    const cidr = parseCidr(pool);
    if (cidr?.family !== 4)
      throw invalidArgument(`invalid base pool ${pool}: expected an IPv4 subnet such as 10.20.0.0/16`);
    if (size < cidr.prefix)
      throw invalidArgument(`invalid CIDR: "${pool}". Subnet size is too small for pool: ${size}`);
  }
}

function withDefaults(spec: ClusterSpec): ClusterSpec {
  const { annotations = Annotations.create(), raft, dispatcher, caConfig = CAConfig.create() } = spec;
  if (annotations.name !== '' && annotations.name !== CLUSTER_NAME) {
    throw invalidArgument(`swarm spec must be named "${CLUSTER_NAME}"`);
  }
  const heartbeatMs = toMillis(dispatcher?.heartbeatPeriod) || 5000;
  if (heartbeatMs < 0) throw invalidArgument('heartbeat time period cannot be a negative duration');
  return {
    ...spec,
    annotations: { ...annotations, name: CLUSTER_NAME },
    acceptancePolicy: spec.acceptancePolicy ?? { policies: [] },
    orchestration: spec.orchestration ?? { taskHistoryRetentionLimit: 5 },
    raft: {
      snapshotInterval: raft?.snapshotInterval || 10_000,
      keepOldSnapshots: raft?.keepOldSnapshots ?? 0,
      logEntriesForSlowFollowers: raft?.logEntriesForSlowFollowers || 500,
      heartbeatTick: raft?.heartbeatTick || 1,
      electionTick: raft?.electionTick || 10,
    },
    dispatcher: { heartbeatPeriod: toDuration(heartbeatMs) },
    caConfig: { ...caConfig, nodeCertExpiry: toDuration(toMillis(caConfig.nodeCertExpiry) || DEFAULT_EXPIRY_MS) },
    taskDefaults: spec.taskDefaults ?? {},
    encryptionConfig: spec.encryptionConfig ?? { autoLockManagers: false },
  };
}

function firstRoot(runtime: Runtime, config: CAConfig): RootPem {
  checkCaConfig(config);
  const caCert = config.signingCaCert.length > 0 ? config.signingCaCert : config.externalCas[0]?.caCert;
  if (!caCert) return createRoot(runtime);
  if (caCert.length === 0) {
    throw invalidArgument('the external CA of a new cluster needs cacert, the root certificate that it signs as');
  }
  return checkUserRoot({ caCert, caKey: config.signingCaKey }, runtime.clock.now());
}

/** A Node object for a certificate that has just been signed. */
export function newNode(
  cluster: Cluster,
  id: string,
  role: NodeRole,
  { csr, cert, availability = 0 }: { csr: Buffer; cert: Buffer; availability?: NodeSpec_Availability | undefined },
): Node {
  return Node.create({
    id,
    role,
    spec: { annotations: {}, desiredRole: role, membership: NodeSpec_Membership.ACCEPTED, availability },
    status: {},
    certificate: { role, cn: id, csr, certificate: cert, status: { state: IssuanceStatus_State.ISSUED } },
    VXLANUDPPort: cluster.VXLANUDPPort,
  });
}

/** The first objects wait in the key file for `writeFirstObjects`, so a crash between the two loses nothing. */
export async function foundCluster(place: KeyPlace, options: FoundingOptions = {}): Promise<KeyStore> {
  const { runtime } = place;
  const { random } = runtime;
  checkNetworking(options);
  const spec = withDefaults(options.spec ?? ClusterSpec.create());
  const config = spec.caConfig as CAConfig;
  const root = firstRoot(runtime, config);
  const cluster = Cluster.create({
    id: newId(random),
    spec,
    rootCa: {
      ...root,
      caCertHash: rootHash(root.caCert),
      joinTokens: newJoinTokens(random, root.caCert),
      lastForcedRotation: config.forceRotate,
    },
    unlockKeys: unlockKeysFor(random, [], spec),
    defaultAddressPool: options.defaultAddressPool?.length ? [...options.defaultAddressPool] : ['10.0.0.0/8'],
    subnetSize: options.subnetSize || 24,
    VXLANUDPPort: options.dataPathPort || 4789,
  });
  const nodeId = newId(random);
  const pair = newKeyPair(random);
  const csr = createCsr(pair);
  const cert = await issue(runtime, cluster, { nodeId, role: MANAGER, clusterId: cluster.id }, csr);
  const node = newNode(cluster, nodeId, NodeRole.MANAGER, { csr, cert, availability: options.availability });
  const founding = encode(StoreSnapshot, { ...StoreSnapshot.create(), clusters: [cluster], nodes: [node] });
  const lock = { unlockKey: unlockKeyOf(cluster), clusterVersion: 0 };
  return createKeys(place, root.caCert, { cert, key: pair.pem, lock }, founding);
}

/** Call it at the start of each term. It does nothing unless this node founded a cluster that has no objects yet. */
export async function writeFirstObjects(head: Head, keys: KeyStore): Promise<void> {
  if (keys.founding.length === 0 || clusterOf(head)) return;
  const { clusters, nodes } = StoreSnapshot.decode(keys.founding);
  await head.transact((tx) => {
    for (const cluster of clusters) tx.create('cluster', cluster);
    for (const node of nodes) tx.create('node', node);
  });
}
