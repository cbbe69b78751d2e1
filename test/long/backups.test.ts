// A real PostgreSQL is backed up to an S3 store while it takes writes. Then every host of the cluster is lost.
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { DebianHosts } from '../lab/support/hosts.js';
import { stepsIn } from '../lab/support/manual.js';
import { Database } from '../lab/support/postgres.js';
import { startS3, storeText } from '../support/s3.js';
import { eventually, eventuallyPasses } from '../support/wait.js';

const BASE_BACKUP =
  'rm -rf /base/pg && pg_basebackup -h /tmp -U postgres -c fast -D /base/pg && chown -R postgres /base';
let [lab, manager, worker, s3, database, variables, storeFile] = [];

beforeAll(async () => {
  lab = await DebianHosts.up(3);
  [manager, worker] = lab.hosts;
  const outside = lab.hosts[2];
  const wrapper = ['nsenter', '-t', (await outside.enter())[2], '-n'];
  const formed = lab.formCluster({ managers: 1, workers: 1 });
  s3 = await startS3(join(outside.dir, 's3'), { ip: outside.ip, wrapper });
  await formed;
  database = await Database.start({ hosts: [manager, worker] });
  variables = { ...s3.variables, SWARM_BACKUP_KEY: await manager.ctl('cluster', 'backup', '/root/first') };
  storeFile = join(outside.dir, 'store.env');
  writeFileSync(storeFile, storeText(variables));
  await manager.starling('secret', 'create', 'starling-backup', storeFile);
});
afterAll(async () => {
  await s3?.stop();
  await lab?.down();
});

const assessment = async () =>
  JSON.parse((await manager.tryCtl('service', 'explain', 'db', '--format', 'json')).stdout).assessment;
const says = (text) => eventuallyPasses(async () => expect((await assessment()).cause).toContain(text), 40_000);
const update = (labels, ...flags) => {
  const added = Object.entries(labels).flatMap(([name, value]) => ['--label-add', `starling.backup.${name}=${value}`]);
  return manager.starling('service', 'update', '--detach', ...added, ...flags, 'db');
};

test('a volume goes to a folder and comes back on another node, and what it replaces is kept', async () => {
  const folder = join(lab.hosts[2].dir, 'share');
  mkdirSync(folder);
  const inVolume = (host, name, script) =>
    host.docker('run', '--rm', '--network', 'none', '-v', `${name}:/v`, '-w', '/v', 'busybox', 'sh', '-ec', script);
  await inVolume(worker, 'files', 'echo saved >a; ln a b; chown 5:6 . a; chmod 750 .');
  await inVolume(manager, 'files', 'echo only-copy >c');
  await manager.shell(`printf 'RESTIC_REPOSITORY=${folder}\\nRESTIC_PASSWORD=x1y2z3' | docker secret create share -`);
  await manager.ctl('volume', 'backup', '--node', 'h2', '--store', 'share', 'files');
  const restore = () => manager.shell('swarmctl volume restore --node h1 --store share files 2>&1');
  const holder = await manager.docker(
    'run',
    '--detach',
    '--network',
    'none',
    '-v',
    'files:/v',
    'busybox',
    'sleep',
    '1d',
  );
  await expect(restore()).rejects.toThrow('in use by the container');
  await manager.docker('rm', '--force', holder);
  const [kept] = /files\.before-restore-\d+/.exec(await restore());
  expect(await inVolume(manager, 'files', 'ls; cat b; stat -c "%u:%g %a" .; stat -c %h a')).toBe(
    'a\nb\nsaved\n5:6 750\n2',
  );
  expect(await inVolume(manager, kept, 'cat c')).toBe('only-copy');

  await manager.shell('mv /usr/bin/restic /root/');
  await expect(restore()).rejects.toThrow('h1: restic is not installed on this node');
  await manager.shell('mv /root/restic /usr/bin/');
});

test('after the loss of every host, no row is missing up to the last backup', async () => {
  await update(
    { schedule: '*/5 * * * * *', keep: 2, volumes: 'pgbase', before: 'exit 3' },
    '--mount-add',
    'source=pgbase,target=/base',
  );
  await says('h2: the command of starling.backup.before exited with 3');
  expect((await assessment()).needsAttention).toBe(true);
  await update({ before: BASE_BACKUP });
  await eventuallyPasses(async () => expect((await assessment()).needsAttention).toBeFalsy(), 60_000);
  await update({ schedule: '@yearly' });
  await expect(manager.ctl('volume', 'restore', '--node', 'h1', '--from', 'pgbase', 'pgdata')).rejects.toThrow(
    'in use by db',
  );

  await database.takesWrites();
  const safe = database.acknowledged();
  await manager.ctl('volume', 'backup', 'pgbase');
  await manager.ctl('cluster', 'backup', '--store');
  expect((await manager.ctl('volume', 'backups', '--quiet', 'pgbase')).split('\n')).toHaveLength(2);
  const { RESTIC_REPOSITORY, ...secrets } = variables;
  for (const host of [manager, worker]) {
    const patterns = Object.values(secrets).flatMap((secret) => ['-e', secret]);
    const found = await host.tryExec('grep', '-rlsF', ...patterns, '/var/lib/starling', '/root', '/etc/starling');
    expect(found.stdout).toBe('');
    const log = await host.log();
    for (const secret of Object.values(secrets)) expect(log).not.toContain(secret);
  }

  const shared = dirname(manager.dir);
  await Promise.all(
    [manager, worker].map(async (host) => {
      await host.crash();
      rmSync(`${shared}-disks/${host.name}`, { recursive: true });
      await host.boot();
      await host.docker('import', join(shared, 'postgres-image.tar'), 'postgres:lab');
      await host.install();
    }),
  );
  await manager.shell(`
    cd /root; cp ${storeFile} .
    ${stepsIn('backups.md', 'After the loss of every host')}
    ${stepsIn('operations.md', 'Restoring the first manager')}`);
  await eventually(() => manager.shell('docker service scale --detach db=0'));
  await manager.shell('docker node rm --force h2');
  await says('its backups are on hold');
  const token = await manager.starling('swarm', 'join-token', '--quiet', 'worker');
  await worker.starling('swarm', 'join', '--token', token, `${manager.ip}:2377`);
  await manager.shell(
    'swarmctl volume restore --node h2 --from pgbase pgdata; swarmctl volume restore --node h2 pgbase; docker service scale --detach db=1',
  );

  const query = [
    'run',
    '--rm',
    '--network',
    'host',
    'postgres:lab',
    'psql',
    '-qAt',
    database.target,
    '-c',
    'select n from rows',
  ];
  const stored = (await eventually(() => manager.docker(...query), 60_000)).split('\n').map(Number);
  expect(safe.length).toBeGreaterThan(10);
  expect(safe.filter((n) => !stored.includes(n))).toEqual([]);
  expect(new Set(safe).size).toBe(safe.length);
  await eventuallyPasses(async () => expect((await assessment()).needsAttention).toBeFalsy());
});
