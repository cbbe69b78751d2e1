// A database on a local volume, which takes numbered writes through a move, a drain and a power cut.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { eventually, eventuallyPasses } from '../support/wait.js';
import { DebianHosts } from './support/hosts.js';
import { Database } from './support/postgres.js';

let lab;
let manager;
let database;

beforeAll(async () => {
  lab = await DebianHosts.up(3);
  [manager] = lab.hosts;
  await lab.formCluster({ managers: 1, workers: 2 });
  await manager.ctl('cluster', 'update', '--heartbeatperiod', '1s');
  database = await Database.start(lab);
});
afterAll(() => lab?.down());

const DATA = '/var/lib/docker/volumes/pgdata/_data';
const ODD_FILES = `mkdir odd; cd odd; echo a >file; ln file link; ln -s /etc/passwd symlink; mkfifo fifo; truncate -s 64M sparse
  chown 1234:5678 file; chmod 4751 file; setfattr -n user.colour -v blue file; touch -d '2001-02-03 04:05:06.123456789' file`;
const describeOdd = (host) =>
  host.shell(`cd ${DATA}/odd; stat -c '%N %F %u:%g %a %h %s %b' *; stat -c %y file; getfattr -d file`);
const states = async () => (await database.copies()).map(({ node, state }) => `${node} ${state}`);
const explained = async (name) => (await manager.tryCtl('service', 'explain', name)).stdout;
const events = () => manager.shell('docker events --since 10m --until $(($(date +%s) + 1)) --filter type=volume');

test('a move takes every attribute along, and keeps the old copy', async () => {
  const [from, to] = await database.places();
  await from.shell(`cd ${DATA}; ${ODD_FILES}`);
  await to.shell(`docker volume create pgdata; echo precious >${DATA}/unknown`);
  expect((await manager.tryCtl('volume', 'move', 'pgdata', '--to', to.name)).stderr).toMatch(/has no record of/);
  await to.docker('volume', 'rm', 'pgdata');

  expect(await manager.ctl('volume', 'move', 'pgdata', '--to', to.name)).toContain(`pgdata is on ${to.name}`);
  await database.expectWhole();
  expect(await to.containers('db')).toHaveLength(1);
  expect(await describeOdd(to)).toBe(await describeOdd(from));
  expect(await describeOdd(to)).toMatch(/1234:5678 4751 2.*user.colour="blue"/s);
  expect(await states()).toEqual([`${to.name} newest`, `${from.name} moved`]);
  expect((await database.copies())[0].bytes).toBeGreaterThan(10e6);
  expect(await from.log()).not.toContain('a manager relays');
});

test('a drain moves it between nodes that cannot reach each other, and prune deletes the old copy', async () => {
  const [from, to] = await database.places();
  await to.shell(
    `nft 'add table inet apart; add chain inet apart in { type filter hook input priority 0; }; add rule inet apart in ip saddr ${from.ip} drop'`,
  );
  expect((await manager.tryCtl('node', 'drain', from.name, '--timeout', '1m')).stderr).toContain(
    'moves with volume pgdata',
  );
  expect(await to.containers('db')).toHaveLength(1);
  await database.expectWhole();
  expect(await from.log()).toContain('a manager relays');

  await manager.ctl('node', 'activate', from.name);
  expect(await manager.ctl('volume', 'prune', 'pgdata')).toBe(`Pruned the copy of pgdata on ${from.name}`);
  expect(await from.docker('volume', 'ls', '--quiet')).toBe('');
  expect(await states()).toEqual([`${to.name} newest`]);
});

test('after a power cut it waits for its node, while a service without the label starts empty and says so', async () => {
  const [home, other] = await database.places();
  await manager.ctl('node', 'pause', other.name);
  const options = '--detach --no-resolve-image --constraint node.role==worker --mount source=notes,target=/notes';
  const created = await manager.tryStarling(
    'service',
    'create',
    '--name',
    'loose',
    ...options.split(' '),
    'busybox',
    'sleep',
    '1d',
  );
  expect(created.stderr).toMatch(/local volume notes.*starling.volumes=sticky/);
  await eventually(async () => (await manager.ctl('volume', 'ls', '--local')).includes('notes'));
  await manager.ctl('node', 'activate', other.name);

  await home.crash();
  await eventuallyPasses(async () => {
    expect(await explained('db')).toContain(`waiting for volume pgdata on ${home.name}, which is down`);
    expect(await explained('loose')).toContain(`started on an empty copy of volume notes on ${other.name}`);
  });
  expect(await events()).toMatch(/volume warning notes .*started on an empty copy/);
  expect(await other.containers('db')).toEqual([]);
  await home.boot();
  await database.expectWhole();
  expect(await home.containers('db')).toHaveLength(1);
});

test('a drain with the docker client, which can print no warning, is reported', async () => {
  const [home, other] = await database.places();
  await manager.starling('node', 'update', '--availability', 'drain', other.name);
  const stray = `started on an older copy of volume notes on ${home.name}`;
  await eventuallyPasses(async () => expect(await explained('loose')).toContain(stray), 20_000);
  expect(await events()).toContain(stray);
  await manager.starling('service', 'rm', 'loose');
});

test('it waits when its volume was deleted by hand, until that is released', async () => {
  const [home] = await database.places();
  await manager.starling('service', 'scale', '--detach', 'db=0');
  await eventuallyPasses(() =>
    home.shell('unset DOCKER_HOST; docker container prune --force; docker volume rm pgdata'),
  );
  await manager.starling('service', 'scale', '--detach', 'db=1');
  const waiting = `waiting for volume pgdata, which is missing on ${home.name}`;
  await eventuallyPasses(async () => expect(await explained('db')).toContain(waiting), 20_000);
  expect(await home.docker('volume', 'ls', '--quiet')).not.toContain('pgdata');
  expect(await events()).toContain(`volume pgdata went missing on ${home.name}`);
  await manager.ctl('volume', 'release', 'pgdata');
  await database.takesWrites();
});
