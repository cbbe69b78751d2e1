import { cpSync, existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { systemDisk } from '../runtime/disk.js';
import { StateDirectory } from './state-directory.js';

function scratch() {
  const path = mkdtempSync(join(tmpdir(), 'starling-'));
  onTestFinished(() => rmSync(path, { recursive: true }));
  return new StateDirectory(systemDisk, path);
}

it('opens format 1, and names a newer or damaged record', async () => {
  const directory = scratch();
  const file = join(directory.path, 'node.json');
  cpSync(new URL('fixtures/node-1.json', import.meta.url), file);
  expect(await directory.readRecord()).toEqual({
    listenAddress: '0.0.0.0:2377',
    advertiseAddress: '192.0.2.2:2377',
    managers: [{ nodeId: 'a', addr: '192.0.2.1:2377' }],
  });
  writeFileSync(file, '{"format":2}');
  await expect(directory.readRecord()).rejects.toThrow('format 2, which needs a newer swarmd');
  writeFileSync(file, '{"form');
  await expect(directory.readRecord()).rejects.toThrow(`${file} is damaged`);
});

it('finishes leaving after a crash, and otherwise removes nothing', async () => {
  const directory = scratch();
  mkdirSync(directory.keys);
  await directory.finishClearing();
  expect(existsSync(directory.keys)).toBe(true);
  const remove = (path) => (path === directory.keys ? Promise.reject(new Error('crash')) : systemDisk.remove(path));
  await expect(new StateDirectory({ ...systemDisk, remove }, directory.path).clear()).rejects.toThrow('crash');
  await directory.finishClearing();
  expect(await systemDisk.list(directory.path)).toEqual([]);
});

it("finishes removing a demoted node's log after a crash, and keeps its keys", async () => {
  const directory = scratch();
  for (const folder of [directory.keys, directory.raft]) mkdirSync(folder);
  for (const name of ['a', 'b']) writeFileSync(join(directory.raft, name), '');
  const remove = (path) => (path.endsWith('/b') ? Promise.reject(new Error('crash')) : systemDisk.remove(path));
  await expect(new StateDirectory({ ...systemDisk, remove }, directory.path).removeLog()).rejects.toThrow('crash');
  await directory.finishClearing();
  expect(await systemDisk.list(directory.path)).toEqual(['keys']);
});

it.each(['log', 'keeping-log'])('finishes setting a log aside after a crash before %s has moved', async (name) => {
  const directory = scratch();
  for (const folder of [directory.keys, directory.raft, join(directory.path, 'former-manager-1')]) mkdirSync(folder);
  writeFileSync(join(directory.raft, 'a'), '');
  writeFileSync(join(directory.keys, 'keys.json'), 'old');
  await directory.keepLogKeys();
  writeFileSync(join(directory.keys, 'keys.json'), 'new');
  const rename = (from, to) =>
    from.endsWith(`/${name}`) ? Promise.reject(new Error('crash')) : systemDisk.rename(from, to);
  await expect(new StateDirectory({ ...systemDisk, rename }, directory.path).removeLog()).rejects.toThrow('crash');
  await directory.finishClearing();
  const folder = await directory.removeLog();
  expect(await systemDisk.list(directory.path)).toEqual(['former-manager-1', 'former-manager-2', 'keys']);
  expect(await systemDisk.list(join(folder, 'log'))).toEqual(['a']);
  expect(String(await systemDisk.read(join(folder, 'keys', 'keys.json')))).toBe('old');
});

it("leaves SwarmKit's own state directory alone", async () => {
  const directory = scratch();
  mkdirSync(join(directory.path, 'certificates'));
  writeFileSync(join(directory.path, 'certificates', 'swarm-node.crt'), '');
  await expect(directory.lock()).rejects.toThrow("it holds SwarmKit's state");
});
