// Our own additions to the CA: backups, the data key, and expired certificates.
import { type Binding, bind } from '../api/calls.js';
import { invalidArgument } from '../api/errors.js';
import {
  type BackupChunk,
  ExpiredCADefinition,
  type IssueClientCertificateRequest,
  type IssueClientCertificateResponse,
  SecurityDefinition,
} from '../api/starling.js';
import { formatDuration, toMillis } from '../api/time.js';
import { newId } from '../runtime/random.js';
import type { Guard } from './anonymous-limits.js';
import { requireCluster } from './authority.js';
import { encodeBackup } from './backup-file.js';
import { isoTime, MANAGER } from './certificate.js';
import { readmit, renewExpired } from './expired.js';
import { type CaTerm, issue, nodeLifetime, signsExternally } from './issuer.js';
import { DATA_KEY } from './manager-keys.js';
import { HOUR_MS } from './signing.js';
import { formatUnlockKey, parseUnlockKey, UNLOCK_KEY_BYTES } from './tokens.js';

async function* backUp(term: CaTerm, givenKey: string): AsyncGenerator<BackupChunk> {
  const { runtime, head, store, clusterId, membership } = term;
  const key = givenKey === '' ? runtime.random.bytes(UNLOCK_KEY_BYTES) : parseUnlockKey(givenKey);
  await head.barrier();
  const { index } = store;
  const managers = membership.members().map(({ nodeId, raftId, address }) => ({ nodeId, raftId, address }));
  const backup = {
    clusterId,
    index,
    takenAt: isoTime(runtime.clock.now()),
    managers,
    snapshot: await store.snapshot(),
  };
  let about = { key: formatUnlockKey(key), index };
  for (const data of encodeBackup(runtime.random, key, backup)) {
    yield { data, ...about };
    about = { key: '', index: 0 };
  }
  runtime.log.info({ index }, 'took a backup');
}

async function issueForClient(
  { runtime, head, store, clusterId, tls }: CaTerm,
  { csr, duration }: IssueClientCertificateRequest,
): Promise<IssueClientCertificateResponse> {
  await head.barrier();
  const cluster = requireCluster(store.committed);
  const longest = nodeLifetime(cluster);
  const ms = toMillis(duration, Math.min(24 * HOUR_MS, longest));
  if (ms <= 0 || ms > longest) {
    throw invalidArgument(
      `a client certificate lasts for more than 0s, and at most a node's ${formatDuration(longest)}`,
    );
  }
  const identity = { nodeId: `client-${newId(runtime.random)}`, role: MANAGER, clusterId };
  const certificate = await issue(
    runtime,
    cluster,
    identity,
    csr,
    tls?.(),
    duration || !signsExternally(cluster) ? ms : undefined,
  );
  runtime.log.info({ name: identity.nodeId }, 'issued a client certificate');
  return { certificate, root: cluster.rootCa?.caCert ?? Buffer.alloc(0) };
}

export function securityServices(term: CaTerm, guarded: Guard): Binding[] {
  return [
    bind(SecurityDefinition, {
      backup: ({ key }) => backUp(term, key),
      async rotateDataKey() {
        await term.head.transact((tx) => DATA_KEY.put(tx, term.runtime.random, 'request', {}));
        return {};
      },
      issueClientCertificate: (request) => issueForClient(term, request),
      readmitExpired: ({ duration }) => readmit(term, duration),
    }),
    bind(ExpiredCADefinition, { renewExpired: guarded((request) => renewExpired(term, request)) }),
  ];
}
