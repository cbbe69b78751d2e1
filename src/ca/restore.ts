// Founds a cluster from a backup. It keeps the cluster's ID and root, so the old workers' certificates still hold.
import { failedPrecondition, invalidArgument } from '../api/errors.js';
import { versionOf } from '../api/objects.js';
import { type Node, NodeRole } from '../api/swarmkit.js';
import { toTimestamp } from '../api/time.js';
import { clusterOf } from '../model/view.js';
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

export interface Restored {
  /** For Raft to found its log on. */
  readonly image: { readonly index: number; readonly snapshot: Buffer };
  readonly takenAt: string;
  /** Nothing is on disk before this is called. */
  saveKeys(): Promise<KeyStore>;
}

function withRole(node: Node, role: NodeRole): Node {
  return { ...node, role, spec: node.spec && { ...node.spec, desiredRole: role } };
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
  const put = (node: Node): void => {
    tables.put('node', node.id, {
      ...node,
      meta: { createdAt: now, ...node.meta, updatedAt: now, version: { index } },
    });
  };
  // The other managers are in no quorum now, and their certificates must not pass for a manager's.
  for (const node of tables.all('node')) {
    if (node.role === NodeRole.MANAGER || node.spec?.desiredRole === NodeRole.MANAGER)
      put(withRole(node, NodeRole.WORKER));
  }
  put(known ? withRole({ ...known, certificate: fresh.certificate }, NodeRole.MANAGER) : fresh);

  const lock = { unlockKey: unlockKeyOf(cluster), clusterVersion: versionOf(cluster) };
  return {
    image: { index, snapshot: await encodeSnapshot(runtime.clock, tables) },
    takenAt: backup.takenAt,
    saveKeys: () => createKeys(place, caCert, { cert, key: pair.pem, lock }),
  };
}
