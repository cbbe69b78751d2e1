import { expect, test } from 'vitest';
import { caCluster, skewed } from '../../test/support/ca.js';
import { simulatedRuntime } from '../../test/support/runtime.js';
import { ExpiredCADefinition, SecurityDefinition } from '../api/starling.js';
import { NodeRole, NodeStatus_State } from '../api/swarmkit.js';
import { toDuration } from '../api/time.js';
import { blacklistNode, withoutExpired } from './blacklist.js';
import { expiredRequest } from './expired.js';
import { openKeys } from './key-store.js';
import { followClusterKeys } from './manager-keys.js';
import { createCsr, HOUR_MS, newKeyPair } from './signing.js';

const DAY_MS = 24 * HOUR_MS;
const hourly = { spec: { caConfig: { nodeCertExpiry: toDuration(HOUR_MS) } } };
const renewals = ({ runtime }) =>
  runtime.log.lines.filter(({ message }) => message === 'renewed the certificate').length;

test('a certificate is renewed with a new key, after half its life and well before its end', async () => {
  const ca = await caCluster(hourly);
  const worker = await ca.join('worker');
  ca.connect(worker);
  for (let round = 0; round < 3; round++) {
    const [{ key }, start] = [worker.tls, ca.clock.now()];
    await ca.clock.until(() => !worker.tls.key.equals(key), HOUR_MS);
    expect((ca.clock.now() - start) / HOUR_MS).toSatisfy((share) => share > 0.49 && share < 0.81);
  }
});

test('a node whose clock is ahead does not renew in a loop', async () => {
  const ca = await caCluster(hourly);
  ca.connect(await ca.join('worker'), skewed(ca.runtime, 0.9 * HOUR_MS));
  await ca.clock.advance(60_000);
  expect(renewals(ca)).toBe(1);
});

test('promotion locks the key file, and demotion drops the keys of the log with the lock', async () => {
  const ca = await caCluster({ spec: { encryptionConfig: { autoLockManagers: true } } });
  const place = ca.newPlace();
  const keys = await ca.join('worker', { place });
  ca.connect(keys);
  await ca.changeNode(keys, { role: NodeRole.MANAGER });
  await ca.clock.until(() => keys.identity.role === 'swarm-manager');
  const logKey = (await openKeys(place)).unlock(ca.keys.unlockKey).dataKeys.current();
  await ca.changeNode(keys, { role: NodeRole.WORKER });
  await ca.clock.until(() => keys.identity.role === 'swarm-worker');
  expect((await openKeys(place)).dataKeys.all().map(({ key }) => key)).not.toContainEqual(logKey.key);
  await ca.clock.advance(60_000);
  expect(renewals(ca)).toBe(2);
});

async function expiredCluster() {
  const ca = await caCluster();
  const worker = await ca.join('worker');
  ca.clock.skew = 200 * DAY_MS;
  followClusterKeys({ ...ca, store: ca.solo.store, signal: ca.solo.head.signal });
  await ca.clock.until(() => ca.keys.leaf.notAfter > ca.clock.now());
  const readmit = (duration = undefined) => ca.run(ca.client(SecurityDefinition, ca.keys).readmitExpired({ duration }));
  const ask = (tls, csr = createCsr(newKeyPair(ca.runtime.random)), more = {}) =>
    ca.run(ca.client(ExpiredCADefinition).renewExpired({ ...expiredRequest(tls, csr), ...more }));
  return { ca, worker, readmit, ask };
}

test('after a long outage a manager renews by itself, and a worker names the command that lets it back', async () => {
  const { ca, worker, readmit } = await expiredCluster();
  const { renewal } = ca.connect(worker);
  await ca.clock.until(() => /expired on 2025-04-01.*swarmctl cluster readmit/.test(renewal.problem));
  await readmit();
  ca.elect();
  await ca.clock.until(() => renewal.problem === undefined, 60_000);
  expect(worker.leaf.notAfter).toBeGreaterThan(ca.clock.now() + 89 * DAY_MS);
});

test("readmission needs the certificate's key, this cluster, a node that is still in it, and an open window", async () => {
  const { ca, worker, readmit, ask } = await expiredCluster();
  await readmit();
  await expect(ask({ ...worker.tls, key: ca.keys.tls.key })).rejects.toThrow('its key did not sign');
  await expect(ask(worker.tls, undefined, { csr: createCsr(newKeyPair(ca.runtime.random)) })).rejects.toThrow(
    'did not sign',
  );
  await expect(ask((await caCluster({ runtime: simulatedRuntime(2) })).keys.tls)).rejects.toThrow(
    'this cluster did not sign it',
  );
  await expect(ask(ca.keys.tls)).rejects.toThrow('clock skew');
  await ca.clock.advance(HOUR_MS);
  await expect(ask(worker.tls)).rejects.toThrow('readmit');
  await expect(readmit(toDuration(30 * DAY_MS))).rejects.toThrow('between 0s and 168h');
  await readmit();
  await ca.run(ca.solo.head.transact((tx) => tx.remove('node', worker.identity.nodeId)));
  await expect(ask(worker.tls)).rejects.toThrow('was removed');
});

test('a removed node stays listed until a week after its certificate has expired', async () => {
  const ca = await caCluster();
  const now = ca.clock.now();
  const listed = blacklistNode(blacklistNode(ca.cluster(), ca.node(ca.keys), now), { id: 'unknown' }, now);
  const after = (days) => Object.keys(withoutExpired(listed.blacklistedCertificates, now + days * DAY_MS));
  expect(after(96)).toEqual([ca.keys.identity.nodeId, 'unknown']);
  expect(after(98)).toEqual(['unknown']);
});

test('a removed manager stays listed for as long as a certificate that is not on record may last', async () => {
  const { ca } = await expiredCluster();
  const { blacklistedCertificates } = blacklistNode(ca.cluster(), ca.node(ca.keys), ca.clock.now());
  expect(withoutExpired(blacklistedCertificates, ca.keys.leaf.notAfter)).toHaveProperty(ca.keys.identity.nodeId);
});

test('a removed node stays listed for a certificate that it got before lifetimes were shortened', async () => {
  const ca = await caCluster(hourly);
  const now = ca.clock.now();
  const { blacklistedCertificates } = blacklistNode(ca.cluster(), ca.node(ca.keys), now);
  expect(withoutExpired(blacklistedCertificates, now + 90 * DAY_MS)).toHaveProperty(ca.keys.identity.nodeId);
});

test('a manager that signed its own certificate gets one on record, so that it is not shown as expired', async () => {
  const { ca } = await expiredCluster();
  ca.connect(ca.keys);
  await ca.clock.advance(60_000);
  expect(ca.node(ca.keys).certificate.certificate.toString()).toBe(ca.keys.tls.cert.toString());
  expect(renewals(ca)).toBe(1);
});

test('an old key is not readmitted in place of a node that is up with a valid certificate', async () => {
  const { ca, worker, readmit, ask } = await expiredCluster();
  const old = worker.tls;
  await readmit();
  await ask(old);
  // Its answer may have been lost, so it can ask again until it is back.
  await ask(old);
  await ca.changeNode(worker, { status: { state: NodeStatus_State.READY, message: '', addr: '' } });
  await expect(ask(old)).rejects.toThrow('is up');
});
