// The cluster's scheduled backup, with the real restic and a real S3 store.
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { startCluster } from '../support/cluster.js';
import { run } from '../support/commands.js';
import { filesHolding } from '../support/lifecycle.js';
import { s3IsMissing, startS3, storeText } from '../support/s3.js';
import { eventuallyPasses } from '../support/wait.js';

describe.skipIf(s3IsMissing)('backups of the cluster', () => {
  let [cluster, manager, s3, variables] = [];
  beforeAll(async () => {
    cluster = await startCluster();
    [manager] = cluster.nodes;
    s3 = await startS3(join(cluster.dir, 's3'));
    const [key] = /SWMKEY-1-\S+/.exec(await manager.ctl('cluster', 'backup', join(cluster.dir, 'first')));
    variables = { ...s3.variables, SWARM_BACKUP_KEY: key };
  }, 90_000);
  afterAll(async () => {
    await s3?.stop();
    await cluster?.destroy();
  });

  const createStore = (name, changes) =>
    manager.control.createSecret({
      spec: {
        annotations: { name, labels: {}, indices: [] },
        labels: {},
        data: Buffer.from(storeText({ ...variables, ...changes })),
      },
    });
  const label = (text) => manager.ctl('cluster', 'update', 'default', '--label-add', `starling.backup.${text}`);
  const health = async () =>
    JSON.parse((await manager.tryCtl('doctor', '--format', 'json')).stdout).find(({ check }) => check === 'backups');

  test('a schedule that fails needs attention, until a backup succeeds', async () => {
    await expect(label('schedul=@daily')).rejects.toThrow('unknown label');
    await expect(label('keep=forever')).rejects.toThrow('expected a number');
    await label('keep=1');
    await label('schedule=* * * * * *');
    await eventuallyPasses(async () =>
      expect((await health()).message).toContain('there is no secret starling-backup'),
    );
    await createStore('starling-backup');
    await eventuallyPasses(async () => expect((await health()).level).toBe('ok'), 60_000);
    await label('schedule=@yearly');
    const [, id] = /Saved the cluster as (\w+)/.exec(await manager.ctl('cluster', 'backup', '--store'));
    expect(await manager.ctl('volume', 'backups', '--quiet')).toBe(id);
  }, 120_000);

  test('a wrong password and a missing folder are named, and no secret is in a log or a file', async () => {
    await createStore('wrong', { RESTIC_PASSWORD: 'not-the-password' });
    await expect(manager.ctl('volume', 'backups', '--store', 'wrong')).rejects.toThrow('wrong password');
    await createStore('folder', { RESTIC_REPOSITORY: join(cluster.dir, 'absent') });
    await expect(manager.ctl('volume', 'backups', '--store', 'folder')).rejects.toThrow(
      'absent does not exist on this node',
    );
    const { RESTIC_REPOSITORY, ...secrets } = variables;
    for (const secret of Object.values(secrets)) expect(filesHolding(manager.dir, secret)).toEqual([]);
  }, 60_000);

  test('restic alone gives the file back, and it founds the cluster again', async () => {
    await manager.stop('SIGKILL');
    const file = join(cluster.dir, 'fetched');
    await run(['sh', '-ec', `restic --no-cache dump --tag starling-cluster latest cluster.backup >${file}`], {
      env: variables,
    });
    const restored = await (await cluster.add()).start('--restore', file, '--restore-key', variables.SWARM_BACKUP_KEY);
    expect(await restored.ctl('secret', 'ls')).toContain('starling-backup');
  }, 60_000);
});
