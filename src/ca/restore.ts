// Founds a cluster from a backup. It keeps the cluster's ID and root, so the old workers' certificates still hold.
import { failedPrecondition, invalidArgument } from '../api/errors.js';
import { versionOf } from '../api/objects.js';
import { type Meta, type Node, NodeRole, NodeStatus, NodeStatus_State } from '../api/swarmkit.js';
import { toTimestamp } from '../api/time.js';
import { BACKUPS, backupStatus } from '../model/backups.js';
import { FORMER_MANAGERS } from '../model/former-managers.js';
import { policyOf } from '../model/labels.js';
import { dataPathOf } from '../model/networks.js';
import type { Tables } from '../model/tables.js';
import { clusterOf, type Writer } from '../model/view.js';
import { newId } from '../runtime/random.js';
import { decodeSnapshot, encodeSnapshot } from '../store/snapshot.js';
import { decodeBackup } from './backup-file.js';
import { MANAGER } from './certificate.js';
import { newNode } from './founding.js';
import { issue } from './issuer.js';
import { createKeys, type KeyPlace, type KeyStore } from './key-store.js';
import { createCsr, newKeyPair } from './signing.js';
import { parseUnlockKey, unlockKeyOf } from './tokens.js';

export interface RestoreOptions {
  readonly file: string;
  /** `SWMKEY-1-…` */
  readonly key: string;
  /** A node of this name in the backup is taken to be this one, so that it keeps its labels and its tasks. */
  readonly hostname: string;
}

/** Where the backup's managers were, as `host:port`, or as a host alone if the backup is too old to say. */
export interface FormerPlace {
  /** Of the node that this one is again. */
  readonly own?: string;
  readonly others: readonly string[];
  readonly dataPath?: string;
}

export interface Restored {
  /** For Raft to found its log on. */
  readonly image: { readonly index: number; readonly snapshot: Buffer; readonly removed: readonly string[] };
  readonly takenAt: string;
  readonly former: FormerPlace;
  /** Nothing is on disk before this is called. */
  saveKeys(): Promise<KeyStore>;
}

function withRole(node: Node, role: NodeRole): Node {
  return { ...node, role, spec: node.spec && { ...node.spec, desiredRole: role } };
}

const hostOnly = (ip: string): string => (ip.includes(':') ? `[${ip}]` : ip);

function writerOn(tables: Tables, meta: Meta): Writer {
  const put: Writer['update'] = (kind, object) => {
    const stamped = { ...object, meta: { ...meta, createdAt: object.meta?.createdAt ?? meta.createdAt } };
    tables.put(kind, object.id, stamped);
    return stamped;
  };
  return {
    get: (kind, id) => tables.get(kind, id),
    byName: (kind, name) => tables.byName(kind, name),
    all: (kind) => tables.all(kind),
    find: (kind, index, key) => tables.find(kind, index, key),
    count: (kind) => tables.count(kind),
    create: put,
    update: put,
    remove: (kind, id) => void tables.put(kind, id, undefined),
  };
}

export async function restoreCluster(place: KeyPlace, { file, key, hostname }: RestoreOptions): Promise<Restored> {
  const { runtime, disk } = place;
  const bytes = await disk.read(file);
  if (!bytes) throw invalidArgument(`cannot restore from ${file}: there is no such file`);
  const backup = decodeBackup(file, bytes, parseUnlockKey(key));
  const tables = await decodeSnapshot(runtime.clock, backup.snapshot);
  const cluster = clusterOf(tables);
  if (!cluster?.rootCa) throw failedPrecondition(`the backup ${file} holds no cluster`);
  const { caCert } = cluster.rootCa;

  const [namesake, ...others] = tables.find('node', 'hostname', hostname.toLowerCase());
  const known = others.length === 0 ? namesake : undefined;
  const nodeId = known?.id ?? newId(runtime.random);
  const pair = newKeyPair(runtime.random);
  const csr = createCsr(pair);
  const cert = await issue(runtime, cluster, { nodeId, role: MANAGER, clusterId: cluster.id }, csr);
  const fresh = newNode(cluster, nodeId, NodeRole.MANAGER, { csr, cert });

  const index = backup.index + 1;
  const now = toTimestamp(runtime.clock.now());
  const tx = writerOn(tables, { createdAt: now, updatedAt: now, version: { index } });
  const wereManagers = tables
    .all('node')
    .filter(({ role, spec }) => role === NodeRole.MANAGER || spec?.desiredRole === NodeRole.MANAGER);
  for (const node of wereManagers.filter(({ id }) => id !== nodeId)) {
    // It is in no quorum now, and its certificate must not pass for a manager's.
    const status = NodeStatus.create({ ...node.status, state: NodeStatus_State.UNKNOWN });
    tx.update('node', withRole({ ...node, status }, NodeRole.WORKER));
    FORMER_MANAGERS.put(tx, runtime.random, node.id, { format: 1 });
  }
  tx.update('node', known ? withRole({ ...known, certificate: fresh.certificate }, NodeRole.MANAGER) : fresh);

  // A lost host's tasks start on empty volumes, whose backups would push out the good ones.
  for (const { id, spec } of tables.all('service')) {
    if (policyOf(spec?.annotations).backupSchedule)
      BACKUPS.put(tx, runtime.random, id, backupStatus({ ...BACKUPS.get(tx, id), held: true }));
  }

  const managers =
    backup.managers ?? wereManagers.map(({ id, status }) => ({ nodeId: id, address: hostOnly(status?.addr ?? '') }));
  const located = managers.filter(({ address }) => address !== '');
  const former = {
    own: located.find((manager) => manager.nodeId === nodeId)?.address,
    others: located.filter((manager) => manager.nodeId !== nodeId).map(({ address }) => address),
    dataPath: dataPathOf(known)?.address,
  };
  // An old manager that returns is told so, and becomes a worker.
  const removed = backup.managers?.map(({ raftId }) => raftId).filter((id) => /^[1-9]\d*$/.test(id)) ?? [];

  const lock = { unlockKey: unlockKeyOf(cluster), clusterVersion: versionOf(cluster) };
  return {
    image: { index, snapshot: Buffer.concat(await encodeSnapshot(runtime.clock, tables)), removed },
    former,
    takenAt: backup.takenAt,
    saveKeys: () => createKeys(place, caCert, { cert, key: pair.pem, lock }),
  };
}
