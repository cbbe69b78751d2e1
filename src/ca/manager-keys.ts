// Keeps a manager's key file in step with its own copy of the cluster's state.

import { messageOf } from '../api/errors.js';
import { versionOf } from '../api/objects.js';
import { RotateDataKeyRequest } from '../api/starling.js';
import { NodeRole } from '../api/swarmkit.js';
import { Records } from '../model/records.js';
import { clusterOf } from '../model/view.js';
import { forModule, type Runtime } from '../runtime/runtime.js';
import { supervise } from '../runtime/supervise.js';
import { Backoff, Wakeup } from '../runtime/waiting.js';
import type { Store } from '../store/store.js';
import { isoTime, MANAGER } from './certificate.js';
import { issue } from './issuer.js';
import type { KeyStore } from './key-store.js';
import { LONGEST_WAIT_MS } from './renewal.js';
import { createCsr, newKeyPair } from './signing.js';

/** One record, named `request`. Each new version of it asks for a new data key. */
export const DATA_KEY = new Records('starling.data-key', 'RotateDataKeyRequest', RotateDataKeyRequest);

export interface ManagerKeysOptions {
  readonly runtime: Runtime;
  readonly keys: KeyStore;
  readonly store: Store;
  readonly signal: AbortSignal;
}

export function followClusterKeys({ runtime, keys, store, signal }: ManagerKeysOptions): void {
  const { clock, random, log } = forModule(runtime, 'ca');
  const wakeup = new Wakeup();
  const isValid = (): boolean => clock.now() >= keys.leaf.notBefore && clock.now() <= keys.leaf.notAfter;

  async function follow(): Promise<void> {
    const cluster = clusterOf(store.committed);
    if (!cluster) return;
    const request = DATA_KEY.resource(store.committed, 'request');
    const before = keys.unlockKey;
    await keys.followCluster(cluster, request && versionOf(request));
    if (keys.unlockKey !== before)
      log.info(keys.unlockKey ? 'keys are sealed with the new unlock key' : 'autolock is off');
    const { identity, leaf } = keys;
    if (isValid() || identity.role !== MANAGER) return;
    if (store.committed.get('node', identity.nodeId)?.role !== NodeRole.MANAGER) return;
    // No quorum can form without certificates, and a manager holds the root's key anyway.
    const pair = newKeyPair(random);
    const cert = await issue(runtime, cluster, identity, createCsr(pair), keys.tls);
    await keys.setCredentials({ cert, key: pair.pem });
    if (!isValid()) throw new Error("clock skew: the external CA's clock is far from this manager's");
    log.warn(
      { validFrom: isoTime(leaf.notBefore), validTo: isoTime(leaf.notAfter), clock: isoTime(clock.now()) },
      "this manager's certificate had expired or was not valid yet, so it made a new one. If the clock is wrong, set it",
    );
  }

  async function run(): Promise<void> {
    const backoff = new Backoff(random, 200, 10_000);
    let failure: string | undefined;
    while (!signal.aborted) {
      const cause = await follow().then(() => undefined, messageOf);
      if (signal.aborted) return;
      if (cause && cause !== failure) log.error({ cause }, "cannot update this manager's keys, and will try again");
      if (!cause) backoff.reset();
      failure = cause;
      const untilExpiry = isValid() ? keys.leaf.notAfter + 1 - clock.now() : LONGEST_WAIT_MS;
      const timer = clock.after(cause ? backoff.next() : Math.min(untilExpiry, LONGEST_WAIT_MS), () => wakeup.wake());
      await wakeup.wait(signal);
      timer.cancel();
    }
  }

  store.onCommit(({ changes }) => {
    const matters = changes.some(
      (change) =>
        change.kind === 'cluster' ||
        change.id === keys.identity.nodeId ||
        (change.kind === 'resource' && change.after?.kind === DATA_KEY.kind),
    );
    if (matters) wakeup.wake();
  }, signal);
  store.onRestore(() => wakeup.wake(), signal);
  keys.onChange(() => wakeup.wake(), signal);
  void supervise(runtime, 'manager keys', signal, run);
}
