import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { caCluster, memoryDisk } from '../../test/support/ca.js';
import { seededRandom, simulatedRuntime } from '../../test/support/runtime.js';
import { SecurityDefinition } from '../api/starling.js';
import { NodeDescription, NodeRole, Secret } from '../api/swarmkit.js';
import { decodeSnapshot } from '../store/snapshot.js';
import { CHUNK_BYTES, decodeBackup, encodeBackup } from './backup-file.js';
import { openKeys } from './key-store.js';
import { restoreCluster } from './restore.js';

async function restore(bytes, key, hostname) {
  const place = { runtime: simulatedRuntime(7), disk: memoryDisk(), folder: '/keys' };
  place.disk.files.set('/backup', bytes);
  const { image, saveKeys } = await restoreCluster(place, { file: '/backup', key, hostname });
  return { place, image, keys: await saveKeys(), tables: await decodeSnapshot(place.runtime.clock, image.snapshot) };
}

test('a restore keeps the cluster and its lock, and leaves one manager', async () => {
  const ca = await caCluster({ spec: { encryptionConfig: { autoLockManagers: true } } });
  const second = await ca.join('manager');
  await ca.changeNode(second, { description: NodeDescription.create({ hostname: 'Second' }) });
  const secret = Secret.create({ id: 's', spec: { annotations: { name: 's' }, data: Buffer.from('hunter2') } });
  await ca.run(ca.solo.head.transact((tx) => tx.create('secret', secret)));
  const chunks = [];
  for await (const chunk of ca.client(SecurityDefinition, ca.keys).backup({ key: '' })) chunks.push(chunk);
  const file = Buffer.concat(chunks.map(({ data }) => data));
  for (const text of ['hunter2', 'PRIVATE KEY', 'SWMTKN']) expect(file.includes(text)).toBe(false);

  for (const [hostname, nodes] of [
    ['second', 2],
    ['other', 3],
  ]) {
    const { place, image, keys, tables } = await restore(file, chunks[0].key, hostname);
    expect(keys.identity.nodeId === second.identity.nodeId).toBe(hostname === 'second');
    expect([keys.root, keys.identity.clusterId]).toEqual([ca.keys.root, ca.cluster().id]);
    expect(image.index).toBeGreaterThan(ca.solo.store.index);
    expect(String(tables.get('secret', 's').spec.data)).toBe('hunter2');
    const managers = tables.all('node').filter(({ role, spec }) => [role, spec.desiredRole].includes(NodeRole.MANAGER));
    expect([tables.count('node'), managers.map(({ id }) => id)]).toEqual([nodes, [keys.identity.nodeId]]);
    expect((await openKeys(place)).unlock(ca.keys.unlockKey).identity).toEqual(keys.identity);
  }
});

test('a backup of version 1 is restored', async () => {
  const fixture = (name) => readFileSync(new URL(`fixtures/${name}`, import.meta.url));
  const { tables } = await restore(fixture('backup-v1.bin'), String(fixture('unlock-key.txt')), 'host');
  expect([tables.count('cluster'), tables.count('node')]).toEqual([1, 2]);
});

test('every kind of damage is named', () => {
  const random = seededRandom(1);
  const key = random.bytes(32);
  const backup = { clusterId: 'c', index: 7, takenAt: 'now', snapshot: random.bytes(2 * CHUNK_BYTES + 5) };
  const [header, a, b, c] = encodeBackup(random, key, backup);
  const open =
    (parts, using = key) =>
    () =>
      decodeBackup('f', Buffer.concat(parts.map((part) => Buffer.from(part))), using);
  expect(open([header, a, b, c])().snapshot.equals(backup.snapshot)).toBe(true);
  expect(open([header, a, b, c], random.bytes(32))).toThrow('not the key of the backup f');
  expect(open([header, a, b])).toThrow('cut short in chunk 3 of 3');
  expect(open([header, b, a, c])).toThrow('chunk 1 of 3 has been changed');
  expect(open([header, a, b, c, c])).toThrow('after its last chunk');
  expect(open([String(header).replace('"chunks":3', '"chunks":2'), a, b])).toThrow('has been changed');
  expect(open([header.subarray(0, 30)])).toThrow('header cannot be read');
  expect(open(['starling-backup 2\n'])).toThrow('upgrade swarmd');
  expect(open([])).toThrow('not a Starling backup');
});
