// The cluster and its settings, and the requests that found and join one.
import { invalidArgument } from '../../api/errors.js';
import { CLUSTER_NAME } from '../../api/objects.js';
import * as api from '../../api/swarmkit.js';
import { parseCertificates } from '../../ca/certificate.js';
import { isObject, type JsonObject, member } from '../../http/json.js';
import { annotations, driver, STORED, tlsInfo } from './common.js';
import { availability } from './node.js';
import { ALWAYS, checked, fromJson, record, type Shape, STRUCT, struct, toJson } from './shape.js';
import {
  choice,
  counter,
  duration,
  flag,
  int64,
  list,
  text,
  textMap,
  texts,
  uint32,
  uint64,
  unlessZero,
  utf8,
} from './values.js';
import type { ApiVersion } from './version.js';

const raft = struct(api.RaftConfig, {
  SnapshotInterval: ['snapshotInterval', uint64],
  KeepOldSnapshots: ['keepOldSnapshots', uint64, ALWAYS],
  LogEntriesForSlowFollowers: ['logEntriesForSlowFollowers', uint64],
  ElectionTick: ['electionTick', uint32, ALWAYS],
  HeartbeatTick: ['heartbeatTick', uint32, ALWAYS],
});

const externalCa = struct(api.ExternalCA, {
  Protocol: ['protocol', choice(api.ExternalCA_CAProtocol, 'invalid protocol:')],
  URL: ['url', text, ALWAYS],
  Options: ['options', textMap],
  CACert: ['caCert', utf8, ALWAYS],
});

/** A client that sent these back with its next update would ask for a new root, so they are never shown. */
const writeOnly: Shape<Buffer> = { ...utf8, isEmpty: () => true };

const caConfig = checked(
  struct(api.CAConfig, {
    NodeCertExpiry: ['nodeCertExpiry', duration],
    ExternalCAs: ['externalCas', list(externalCa)],
    SigningCACert: ['signingCaCert', writeOnly],
    SigningCAKey: ['signingCaKey', writeOnly],
    ForceRotate: ['forceRotate', counter],
  }),
  (config) => ({ ...config, nodeCertExpiry: unlessZero(config.nodeCertExpiry) }),
);

const dispatcher = checked(
  struct(api.DispatcherConfig, { HeartbeatPeriod: ['heartbeatPeriod', duration] }),
  (config) => ({
    heartbeatPeriod: unlessZero(config.heartbeatPeriod),
  }),
);

export const clusterSpec = checked(
  struct(api.ClusterSpec, {
    '...Annotations': ['annotations', annotations],
    Orchestration: [
      'orchestration',
      struct(api.OrchestrationConfig, { TaskHistoryRetentionLimit: ['taskHistoryRetentionLimit', int64, ALWAYS] }),
      STRUCT,
    ],
    Raft: ['raft', raft, STRUCT],
    Dispatcher: ['dispatcher', dispatcher, STRUCT],
    CAConfig: ['caConfig', caConfig, STRUCT],
    TaskDefaults: ['taskDefaults', struct(api.TaskDefaults, { LogDriver: ['logDriver', driver] }), STRUCT],
    EncryptionConfig: [
      'encryptionConfig',
      struct(api.EncryptionConfig, { AutoLockManagers: ['autoLockManagers', flag, ALWAYS] }),
      STRUCT,
    ],
  }),
  (spec) => {
    const given = spec.annotations ?? api.Annotations.create();
    if ((given.name || CLUSTER_NAME) !== CLUSTER_NAME)
      throw invalidArgument(`swarm spec must be named "${CLUSTER_NAME}"`);
    return { ...spec, annotations: { ...given, name: CLUSTER_NAME } };
  },
);

/** The settings for which zero is a choice. For every other, clients send zero to mean "the default". */
const ZERO_COUNTS = new Set(['taskhistoryretentionlimit', 'keepoldsnapshots']);

function overlay(base: JsonObject, given: unknown): JsonObject {
  const merged = { ...base };
  for (const [key, value] of Object.entries(isObject(given) ? given : {})) {
    const below = member(base, key);
    if (isObject(value) && isObject(below) && key.toLowerCase() !== 'labels') merged[key] = overlay(below, value);
    else if (value || (value === 0 && ZERO_COUNTS.has(key.toLowerCase()))) merged[key] = value;
  }
  return merged;
}

/** The spec that `init` asks for: what the request sets, over what the cluster has. */
export function mergeClusterSpec(current: api.ClusterSpec, given: unknown): api.ClusterSpec {
  return fromJson(clusterSpec, overlay(toJson(clusterSpec, current), given));
}

/** While a new root is phased in, certificates are already issued by it. */
function issuerOf(root: api.RootCA | undefined): api.NodeTLSInfo {
  const trustRoot = root?.caCert;
  try {
    const [{ subject, publicKey }] = parseCertificates(root?.rootRotation?.caCert ?? trustRoot ?? Buffer.alloc(0));
    return api.NodeTLSInfo.create({ trustRoot, certIssuerSubject: subject, certIssuerPublicKey: publicKey });
  } catch {
    return api.NodeTLSInfo.create({ trustRoot });
  }
}

const info = struct<api.Cluster & { issuer?: api.NodeTLSInfo; rotating?: boolean }>(api.Cluster, {
  ...STORED,
  Spec: ['spec', clusterSpec],
  TLSInfo: ['issuer', tlsInfo],
  RootRotationInProgress: ['rotating', flag, ALWAYS],
  DefaultAddrPool: ['defaultAddressPool', texts, ALWAYS],
  SubnetSize: ['subnetSize', uint32, ALWAYS],
  DataPathPort: ['VXLANUDPPort', uint32, ALWAYS],
});

/** The cluster without its join tokens, as in `/info`. */
export function clusterInfoToJson(cluster: api.Cluster, version?: ApiVersion): JsonObject {
  const rotating = cluster.rootCa?.rootRotation !== undefined;
  return toJson(info, { ...cluster, issuer: issuerOf(cluster.rootCa), rotating }, version);
}

export function clusterToJson(cluster: api.Cluster, version?: ApiVersion): JsonObject {
  const { worker = '', manager = '' } = cluster.rootCa?.joinTokens ?? {};
  return { ...clusterInfoToJson(cluster, version), JoinTokens: { Worker: worker, Manager: manager } };
}

const MEMBER = { listen: '', advertise: '', dataPath: '', availability: api.NodeSpec_Availability.ACTIVE };
const MEMBER_FIELDS = {
  ListenAddr: ['listen', text],
  AdvertiseAddr: ['advertise', text],
  DataPathAddr: ['dataPath', text],
  Availability: ['availability', availability],
} as const;

export const initRequest = record(
  {
    ...MEMBER,
    dataPathPort: 0,
    forceNewCluster: false,
    autoLock: false,
    defaultAddressPool: [] as string[],
    subnetSize: 0,
    spec: api.ClusterSpec.create(),
  },
  {
    ...MEMBER_FIELDS,
    DataPathPort: ['dataPathPort', uint32, { since: 40 }],
    ForceNewCluster: ['forceNewCluster', flag],
    AutoLockManagers: ['autoLock', flag],
    DefaultAddrPool: ['defaultAddressPool', texts, { since: 39 }],
    SubnetSize: ['subnetSize', uint32, { since: 39 }],
    Spec: ['spec', clusterSpec],
  },
);

export const joinRequest = record(
  { ...MEMBER, remoteAddresses: [] as string[], token: '' },
  { ...MEMBER_FIELDS, RemoteAddrs: ['remoteAddresses', texts], JoinToken: ['token', text] },
);

export const unlockRequest = record({ key: '' }, { UnlockKey: ['key', text] });
