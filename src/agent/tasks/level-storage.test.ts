import { cpSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Level } from 'level';
import { afterEach, beforeEach, expect, test } from 'vitest';
import { taskOf } from '../../../test/support/agent.js';
import { recordingLogger } from '../../../test/support/runtime.js';
import { openTaskStorage } from './level-storage.js';

let folder, log;

beforeEach(() => {
  folder = mkdtempSync(join(tmpdir(), 'starling-tasks-'));
  log = recordingLogger();
  cpSync(join(import.meta.dirname, 'fixtures', 'format-1'), folder, { recursive: true });
});

afterEach(() => rmSync(folder, { recursive: true }));

async function savedIds() {
  const storage = await openTaskStorage(folder, log);
  const tasks = await storage.load();
  await storage.close();
  return tasks.map(({ id }) => id);
}

test('the first format opens, takes changes, and is held by one swarmd', async () => {
  const storage = await openTaskStorage(folder, log);
  expect(await storage.load()).toMatchObject([{ id: 'a', spec: { container: { image: 'busybox' } } }]);
  await storage.write(new Map(Object.entries({ a: undefined, b: taskOf('b') })));
  await expect(openTaskStorage(folder, log)).rejects.toThrow('in use by another swarmd');
  await storage.close();
  expect(await savedIds()).toEqual(['b']);
});

test('a later format is refused and kept', async () => {
  const db = new Level(folder);
  await db.put('version', '2');
  await db.close();
  await expect(savedIds()).rejects.toThrow('it has format 2, and this swarmd reads format 1');
  await expect(savedIds()).rejects.toThrow('format 2');
});

test.each(['CURRENT', 'MANIFEST', '.ldb'])('a damaged %s is started afresh, with a warning', async (part) => {
  const name = readdirSync(folder).find((each) => each.includes(part));
  writeFileSync(join(folder, name), 'not what it was');
  expect(await savedIds()).toEqual([]);
  expect(log.lines[0].message).toContain('damaged');
});
