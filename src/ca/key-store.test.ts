import { mkdtempSync, readFileSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { caCluster, memoryDisk } from '../../test/support/ca.js';
import { simulatedRuntime } from '../../test/support/runtime.js';
import { soloStore } from '../../test/support/store.js';
import { SecurityDefinition } from '../api/starling.js';
import { clusterOf } from '../model/view.js';
import { systemDisk } from '../runtime/disk.js';
import { foundCluster, writeFirstObjects } from './founding.js';
import { openKeys } from './key-store.js';
import { followClusterKeys } from './manager-keys.js';
import { createRoot } from './signing.js';
import { formatUnlockKey, unlockKeyOf } from './tokens.js';

const FILE = '/keys/keys.json';
const autolock = (on) => ({ encryptionConfig: { autoLockManagers: on } });
const fixture = (name) => readFileSync(new URL(`fixtures/${name}`, import.meta.url));

function placeWith(bytes) {
  const disk = memoryDisk();
  disk.files.set(FILE, Buffer.from(bytes));
  return { runtime: simulatedRuntime(), disk, folder: '/keys' };
}

test('only its owner can read the key file', async () => {
  const dir = mkdtempSync(join(tmpdir(), 'keys-'));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  const place = { runtime: simulatedRuntime(), disk: systemDisk, folder: join(dir, 'keys') };
  expect(await openKeys(place)).toBeUndefined();
  const keys = await foundCluster(place);
  expect(statSync(join(place.folder, 'keys.json')).mode & 0o777).toBe(0o600);
  expect((await openKeys(place)).tls).toEqual(keys.tls);
});

test('files of version 1 open, plain and locked', async () => {
  const plain = await openKeys(placeWith(fixture('keys-v1.json')));
  const locked = await openKeys(placeWith(fixture('keys-v1-locked.json')));
  expect([plain.locked, locked.locked]).toEqual([false, true]);
  const unlocked = locked.unlock(String(fixture('unlock-key.txt')));
  expect(unlocked.tls).toEqual(plain.tls);
  expect(locked.identity).toEqual(plain.identity);
  expect(unlocked.dataKeys.all().map(({ id, key }) => [id, key.length])).toEqual([
    [1, 32],
    [2, 32],
  ]);
  expect(() => locked.unlock(formatUnlockKey(Buffer.alloc(32)))).toThrow('invalid key');
});

test('a damaged or newer file is named, and never quoted', async () => {
  const text = String(fixture('keys-v1.json'));
  const failure = (bytes) => openKeys(placeWith(bytes)).catch(({ message }) => message);
  expect(await failure(text.slice(0, -40))).toMatch(/^\/keys\/keys.json is damaged \(it is not JSON\)/);
  expect(await failure(text.replace('"id": 1', '"id": 3'))).toMatch(/checksum/);
  expect(await failure('null')).toMatch(/no version/);
  expect(await failure(text.replace('"version": 1', '"version": 2'))).toMatch(/version 2.*upgrade/);
});

test('a founder that crashes before its first entry still founds the same cluster', async () => {
  const runtime = simulatedRuntime();
  const place = { runtime, disk: memoryDisk(), folder: '/keys' };
  const { identity } = await foundCluster(place);
  const [keys, { head, store }] = [await openKeys(place), soloStore(runtime)];
  for (let term = 0; term < 2; term++) await runtime.clock.run(writeFirstObjects(head, keys));
  const cluster = clusterOf(store.committed);
  expect(cluster.id).toBe(identity.clusterId);
  await keys.followCluster(cluster);
  expect((await openKeys(place)).founding).toHaveLength(0);
});

test('autolock, on from the start, leaves no key readable', async () => {
  const ca = await caCluster({ spec: autolock(true) });
  const place = ca.newPlace();
  await ca.join('manager', { place });
  for (const { disk } of [place, ca.place]) {
    expect(Object.keys(JSON.parse(disk.files.get(FILE)))).toEqual([
      'version',
      'checksum',
      'root',
      'cert',
      'bridge',
      'sealed',
    ]);
  }
  expect((await openKeys(place)).unlock(ca.keys.unlockKey).identity.role).toBe('swarm-manager');
  expect((await ca.join('worker')).unlockKey).toBeUndefined();
});

test.each([
  ['turning autolock on', false, [autolock(true)]],
  ['rotating the unlock key', true, [{}, { managerUnlockKey: true }]],
  ['turning autolock off', true, [autolock(false)]],
])('a crash at any step of %s keeps the data key of the log', async (_, before, update) => {
  const outcomes = new Set();
  for (let budget = 0; !outcomes.has('done'); budget++) {
    const ca = await caCluster({ spec: autolock(before) });
    const [oldKey, dataKey] = [ca.keys.unlockKey, ca.keys.dataKeys.current()];
    await ca.update(...update);
    const newKey = unlockKeyOf(ca.cluster()) && formatUnlockKey(unlockKeyOf(ca.cluster()));
    ca.place.disk.budget = budget;
    await ca.keys.followCluster(ca.cluster()).then(
      () => outcomes.add('done'),
      () => expect(ca.keys.dataKeys.current()).toBe(dataKey),
    );
    ca.place.disk.budget = Number.POSITIVE_INFINITY;
    const found = await openKeys(ca.place);
    expect([...ca.place.disk.files.keys()]).toEqual([FILE]);
    const [keys, ...others] = [oldKey, newKey].flatMap((key) => {
      try {
        return found.locked === (key !== undefined) ? [key ? found.unlock(key) : found] : [];
      } catch {
        return [];
      }
    });
    expect(others).toEqual([]);
    expect(keys.dataKeys.all()).toContainEqual(dataKey);
    outcomes.add(keys.unlockKey === oldKey ? 'old' : 'new');
    await keys.followCluster(ca.cluster());
    expect([keys.unlockKey, keys.dataKeys.current().id]).toEqual([newKey, newKey ? 2 : 1]);
  }
  expect([...outcomes]).toEqual(['old', 'new', 'done']);
});

test('a replayed log does not bring an old unlock key back', async () => {
  const ca = await caCluster();
  const unlocked = ca.cluster();
  await ca.update(autolock(true));
  await ca.keys.followCluster(ca.cluster());
  const restarted = (await openKeys(ca.place)).unlock(ca.keys.unlockKey);
  await restarted.followCluster(unlocked);
  expect((await openKeys(ca.place)).locked).toBe(true);
});

test('a request for a new data key is carried out once, also if the disk fails at first', async () => {
  const ca = await caCluster();
  const { keys, runtime, clock, solo } = ca;
  const { signal } = solo.head;
  let rotations = 0;
  keys.dataKeys.onRotate(() => rotations++, signal);
  followClusterKeys({ runtime, keys, store: solo.store, signal });
  await clock.advance();
  ca.place.disk.budget = 0;
  await ca.run(ca.client(SecurityDefinition, keys).rotateDataKey({}));
  await clock.advance(1000);
  expect(rotations).toBe(0);
  ca.place.disk.budget = Number.POSITIVE_INFINITY;
  await ca.update({}, { workerJoinToken: true });
  await clock.advance(60_000);
  expect(rotations).toBe(1);
  await keys.dataKeys.retireBefore(99);
  expect((await openKeys(ca.place)).dataKeys.all().map(({ id }) => id)).toEqual([2]);
});

test('a root or a cross-signed certificate that does not fit is never trusted', async () => {
  const { keys, runtime } = await caCluster();
  const { tls } = keys;
  await expect(keys.setRoot(createRoot(runtime).caCert)).rejects.toThrow('not signed by');
  await keys.setCrossSigned(createRoot(runtime).caCert);
  expect(keys.tls).toEqual(tls);
});
