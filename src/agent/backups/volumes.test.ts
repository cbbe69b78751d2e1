// The real restic, on folders that stand for an Engine's volumes.
import { execFileSync, spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readdirSync, renameSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { recordingLogger } from '../../../test/support/runtime.js';
import { volumeEngine } from '../../../test/support/volume-engine.js';
import { systemRuntime } from '../../runtime/runtime.js';
import { Restic } from './restic.js';
import { backUpVolumes, restoreVolume } from './volumes.js';

describe.skipIf(!process.env.CI && spawnSync('restic', ['version']).error !== undefined)('a volume', () => {
  let dir, host, restic, good;
  const folderOf = (name) => join(dir, 'volumes', name, '_data');
  const backUp = (name) => backUpVolumes(host, restic, { names: [name], before: '' });
  async function fill(Name, file) {
    await host.engine.json('POST', '/volumes/create', { body: { Name } });
    writeFileSync(join(folderOf(Name), file), '');
  }

  beforeAll(async () => {
    dir = mkdtempSync(join(tmpdir(), 'starling-backups-'));
    mkdirSync(join(dir, 'store'));
    const { signal } = new AbortController();
    host = { runtime: systemRuntime(recordingLogger()), engine: volumeEngine(join(dir, 'volumes')), signal };
    const environment = { RESTIC_REPOSITORY: join(dir, 'store'), RESTIC_PASSWORD: 'hunter2' };
    restic = new Restic({ environment, hostname: 'a', keep: {} }, signal);
    await fill('v', 'saved');
    [good] = await backUp('v');
  });
  afterAll(() => execFileSync('rm', ['-rf', dir]));

  test('that was read only in part leaves no backup, which would be the newest', async () => {
    // Not even root can read a path that is too long.
    execFileSync('mkdir', ['-p', `${'d'.repeat(250)}/`.repeat(20)], { cwd: folderOf('v') });
    await expect(backUp('v')).rejects.toThrow('restic backup failed');
    expect((await restic.list('v')).map(({ id }) => id)).toEqual([expect.stringContaining(good.id)]);
  });

  test('is restored again after a power cut between the two steps of the swap', async () => {
    await fill('cut', 'old');
    renameSync(folderOf('cut'), join(dir, 'kept-by-the-first-try'));
    expect(await restoreVolume(host, restic, 'cut', good.id)).toBe('');
    expect(readdirSync(folderOf('cut'))).toEqual(['saved']);
  });

  test('keeps its data if the second step of the swap fails', async () => {
    await fill('stays', 'old');
    const staged = {
      async restore(_, target) {
        mkdirSync(join(target, '_data'), { recursive: true });
        // It vanishes at the last look for containers, which is just before the swap.
        host.engine.holders.push({
          [Symbol.iterator]() {
            renameSync(join(target, '_data'), join(target, 'gone'));
            return [].values();
          },
        });
      },
    };
    await expect(restoreVolume(host, staged, 'stays', good.id)).rejects.toThrow('ENOENT');
    expect(readdirSync(folderOf('stays'))).toEqual(['old']);
    expect([...host.engine.volumes.keys()].filter((name) => name.startsWith('stays.'))).toEqual([]);
  });
});
