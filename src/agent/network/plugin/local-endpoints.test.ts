import { copyFileSync, existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { simulatedRuntime } from '../../../../test/support/runtime.js';
import { LocalEndpoints } from './local-endpoints.js';

test('endpoints of format 1 are read, kept across a restart, and leave no file when gone', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'starling-endpoints-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const path = join(folder, 'endpoints.json');
  copyFileSync(new URL('fixtures/endpoints-1.json', import.meta.url), path);
  const open = async () => {
    const endpoints = new LocalEndpoints(simulatedRuntime(), new AbortController().signal, path);
    await endpoints.load();
    return endpoints;
  };
  const first = await open();
  const [old] = first.all();
  expect(old).toMatchObject({ taskId: 'task', addresses: ['10.0.1.3'], sandbox: '/var/run/docker/netns/1a2b3c' });
  await Promise.all([first.put({ ...old, id: 'new' }), first.delete(old.id)]);
  const second = await open();
  expect(second.all()).toEqual([{ ...old, id: 'new' }]);
  await second.delete('new');
  expect(existsSync(path)).toBe(false);
  writeFileSync(path, '{"format":2}');
  await expect(open()).rejects.toThrow('has format 2');
});
