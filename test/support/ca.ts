// A leader's CA and the nodes around it, in memory and on any clock.

import { accessTokenService } from '../../src/access/access-tokens.js';
import { unavailable } from '../../src/api/errors.js';
import { ClusterSpec, KeyRotation, NodeDescription } from '../../src/api/swarmkit.js';
import { identityOf, parseCertificates, verifiedIssuer } from '../../src/ca/certificate.js';
import { securityAfterUpdate } from '../../src/ca/cluster-update.js';
import { foundCluster, writeFirstObjects } from '../../src/ca/founding.js';
import { joinCluster } from '../../src/ca/joining.js';
import { startRenewal } from '../../src/ca/renewal.js';
import { startCa } from '../../src/ca/service.js';
import { clusterOf } from '../../src/model/view.js';
import { handlerTable, localChannel } from '../../src/rpc/local.js';
import { childController } from '../../src/runtime/signals.js';
import { simulatedRuntime } from './runtime.js';
import { soloStore, soloTerm } from './store.js';

/** Every operation fails once `budget` of them have been done, as if the process had died there. */
export function memoryDisk() {
  const files = new Map();
  const step =
    (act = () => {}) =>
    async (...args) => {
      if (disk.budget-- <= 0) throw new Error('the disk has failed');
      return act(...args);
    };
  const disk = {
    files,
    budget: Number.POSITIVE_INFINITY,
    read: step((path) => files.get(path)),
    makeFolder: step(),
    syncFolder: step(),
    remove: step((path) => files.delete(path)),
    rename: step((from, to) => files.set(to, files.get(from)).delete(from)),
    open: step((path) => ({
      append: step((data) => files.set(path, Buffer.concat([files.get(path) ?? Buffer.alloc(0), data]))),
      sync: step(),
      close: step(),
    })),
  };
  return disk;
}

export async function caCluster({ runtime = simulatedRuntime(), spec = {}, ...options } = {}) {
  const { clock } = runtime;
  const run = (work) => clock.run?.(work) ?? work;
  const newPlace = (own = runtime) => ({ runtime: own, disk: memoryDisk(), folder: '/keys' });
  const place = newPlace();
  const keys = await foundCluster(place, { spec: ClusterSpec.create(spec), ...options });
  const solo = soloStore(runtime);
  await run(writeFirstObjects(solo.head, keys));
  const cluster = () => clusterOf(solo.store.committed);
  const term = () => ({ ...soloTerm(runtime, solo, cluster().id), tls: () => keys.tls });
  let handlers = handlerTable([...startCa(term()), accessTokenService(term())]);

  /** As TLS would decide. */
  function callerWith(cert) {
    const address = '192.0.2.9:1000';
    if (!cert) return { address };
    const chain = parseCertificates(cert);
    const valid = verifiedIssuer(chain, parseCertificates(cluster().rootCa.caCert)) && clock.now() <= chain[0].notAfter;
    return valid ? { address, identity: identityOf(chain[0]) } : { address, certificateProblem: 'it is not valid' };
  }

  const ca = {
    runtime,
    clock,
    run,
    solo,
    keys,
    place,
    newPlace,
    cluster,
    term,
    node: ({ identity }) => solo.store.committed.get('node', identity.nodeId),
    dial: (address, { cert } = {}) =>
      localChannel(
        clock,
        (...args) =>
          address === 'down:1' ? Promise.reject(unavailable('cannot reach down:1')) : handlers.invoke(...args),
        callerWith(cert),
      ),
    client: (definition, holder = undefined) => ca.dial('leader:1', holder?.tls).client(definition),
    elect() {
      solo.elect();
      handlers = handlerTable([...startCa(term()), accessTokenService(term())]);
    },
    join(role, { place = newPlace(), ...more } = {}) {
      const token = cluster().rootCa.joinTokens[role];
      return run(joinCluster(place, { addresses: ['leader:1'], token, dial: ca.dial, ...more }));
    },
    changeNode: ({ identity: { nodeId } }, fields) =>
      run(solo.head.transact((tx) => tx.update('node', { ...tx.get('node', nodeId), ...fields }))),
    async update({ caConfig = {}, ...more } = {}, rotation = {}) {
      const before = cluster();
      const cleared = { signingCaCert: undefined, signingCaKey: undefined };
      const spec = ClusterSpec.create({
        ...before.spec,
        ...more,
        caConfig: { ...before.spec.caConfig, ...cleared, ...caConfig },
      });
      const fields = await securityAfterUpdate(term(), before, spec, KeyRotation.create(rotation));
      await run(solo.head.transact((tx) => tx.update('cluster', { ...before, spec, ...fields })));
    },
    /** Does a session's part: shows the node its object and the root, and reports its issuer. */
    connect(holder, own = runtime) {
      const controller = childController();
      const { signal } = controller;
      const renewal = startRenewal({
        runtime: own,
        keys: holder,
        dial: ca.dial,
        managers: () => ['down:1', 'leader:1'],
        signal,
      });
      const show = () => {
        if (ca.node(holder)) renewal.sawNode(ca.node(holder));
        renewal.sawRoot(cluster().rootCa.caCert);
      };
      const report = () => {
        const description = NodeDescription.create({ tlsInfo: holder.tlsInfo });
        solo.head
          .transact((tx) => tx.update('node', { ...tx.get('node', holder.identity.nodeId), description }))
          .catch(() => {});
      };
      solo.store.onCommit(show, signal);
      holder.onChange(report, signal);
      show();
      report();
      return { renewal, disconnect: () => controller.abort() };
    },
  };
  return ca;
}

/** The same runtime, with a clock that is wrong by `ms`. */
export function skewed(runtime, ms) {
  return { ...runtime, clock: { ...runtime.clock, now: () => runtime.clock.now() + ms } };
}
