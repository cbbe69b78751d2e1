// Our own additions to the CA: backups, the data key, and expired certificates.
import { type Binding, bind } from '../api/calls.js';
import { type BackupChunk, ExpiredCADefinition, SecurityDefinition } from '../api/starling.js';
import { concatSliced } from '../runtime/waiting.js';
import type { Guard } from './anonymous-limits.js';
import { encodeBackup } from './backup-file.js';
import { isoTime } from './certificate.js';
import { clientCertificates, issueForClient, revokeClient } from './client-certificates.js';
import { readmit, renewExpired } from './expired.js';
import type { CaTerm } from './issuer.js';
import { DATA_KEY } from './manager-keys.js';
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
    snapshot: await concatSliced(runtime.clock, await store.snapshot()),
  };
  let about = { key: formatUnlockKey(key), index };
  for (const data of encodeBackup(runtime.random, key, backup)) {
    yield { data, ...about };
    about = { key: '', index: 0 };
  }
  runtime.log.info({ index }, 'took a backup');
}

export function securityServices(term: CaTerm, guarded: Guard): Binding[] {
  return [
    bind(SecurityDefinition, {
      backup: ({ key }) => backUp(term, key),
      async rotateDataKey() {
        await term.head.transact((tx) => DATA_KEY.put(tx, term.runtime.random, 'request', {}));
        return {};
      },
      issueClientCertificate: (request, { caller }) => issueForClient(term, request, caller),
      async listClientCertificates() {
        await term.head.barrier();
        return { certificates: clientCertificates(term.store.committed, term.runtime.clock.now()) };
      },
      revokeClientCertificate: ({ name }) => revokeClient(term, name),
      readmitExpired: ({ duration }) => readmit(term, duration),
    }),
    bind(ExpiredCADefinition, { renewExpired: guarded((request) => renewExpired(term, request)) }),
  ];
}
