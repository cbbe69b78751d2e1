// Years of a cluster's life on four hosts, driven by the docker client. Only a power cut may restart a container.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { attempt } from '../support/commands.js';
import { certificatesOf, filesHolding, idOf, quorumIs } from '../support/lifecycle.js';
import { eventually, eventuallyPasses } from '../support/wait.js';
import { Lab } from './support/lab.js';

const SECRET = 'correct horse battery staple';
let lab, h1, h2, h3, h4, containers;

const id = (host) => idOf(host.swarmd);
const managersAre = (...hosts) => quorumIs(hosts[0].swarmd.control, hosts.map(id));
const stateOf = (host) => host.starling('info', '--format', '{{.Swarm.LocalNodeState}}');
const allContainers = () => Promise.all(lab.hosts.map((host) => host.containers('web')));
const oneOnEach = () =>
  eventually(async () => (await allContainers()).every(({ length }) => length === 1) && allContainers());
const joinThrough = async (host, manager, role) =>
  host.starling('swarm', 'join', '--token', await manager.starling('swarm', 'join-token', '-q', role), manager.ip);

/** Shows that the hosts take orders, and that the secret is still there to hand out. */
async function runsNewTasks(manager, ...hosts) {
  await manager.starling(
    'service',
    'create',
    '--detach',
    '--no-resolve-image',
    '--name',
    'probe',
    '--mode',
    'global',
    '--secret',
    'password',
    '--stop-grace-period',
    '0s',
    'busybox',
    'sleep',
    '600',
  );
  for (const host of hosts) {
    const container = await eventually(async () => (await host.containers('probe'))[0]);
    expect(await host.docker('exec', container, 'cat', '/run/secrets/password')).toBe(SECRET);
  }
  await manager.starling('service', 'rm', 'probe');
  for (const host of hosts) await eventually(async () => (await host.containers('probe')).length === 0);
}

beforeAll(async () => {
  lab = await Lab.up(4);
  [h1, h2, h3, h4] = lab.hosts;
  await lab.formCluster({ managers: 3, workers: 1 });
  const file = join(h1.dir, 'password');
  writeFileSync(file, SECRET);
  await h1.starling('secret', 'create', 'password', file);
  await h1.starling(
    'service',
    'create',
    '--detach',
    '--no-resolve-image',
    '--name',
    'web',
    '--mode',
    'global',
    '--secret',
    'password',
    '--stop-grace-period',
    '0s',
    '--restart-delay',
    '0s',
    'busybox',
    'sleep',
    '6000',
  );
  containers = await oneOnEach();
});
afterEach(async () => expect(await allContainers()).toEqual(containers));
afterAll(() => lab?.down());

test('a worker is promoted, and the leader is demoted and promoted again', async () => {
  await h1.starling('node', 'promote', 'h4');
  await managersAre(h1, h2, h3, h4);
  const leader = await lab.leader();
  const others = lab.hosts.filter((host) => host !== leader);
  await leader.starling('node', 'demote', leader.name);
  await managersAre(...others);
  await eventually(() => certificatesOf(leader.swarmd).role === 'swarm-worker');
  expect((await leader.tryStarling('node', 'ls')).stderr).toMatch(/not a swarm manager/);
  await others[0].starling('node', 'promote', leader.name);
  await managersAre(...others, leader);
  await h1.starling('node', 'demote', 'h4');
  await managersAre(h1, h2, h3);
});

test('a demotion that would lose quorum is refused, with the reason', async () => {
  await h3.swarmd.stop();
  await eventually(async () => /Unreachable/.test(await h1.starling('node', 'ls')));
  expect((await h1.tryStarling('node', 'demote', 'h2')).stderr).toMatch(/quorum/);
  await h3.swarmd.start();
  await managersAre(h1, h2, h3);
});

test('after the join token is rotated, a removed node comes back only with the new one', async () => {
  const old = await h1.starling('swarm', 'join-token', '-q', 'worker');
  await h2.starling('swarm', 'join-token', '--rotate', 'worker');
  await h1.starling('node', 'rm', '--force', 'h4');
  await eventuallyPasses(async () => expect((await h4.swarmd.state()).error).toMatch(/removed/));
  await h4.starling('swarm', 'leave');
  expect(await h4.containers()).toEqual([]);
  expect((await h4.tryStarling('swarm', 'join', '--token', old, h1.ip)).stderr).toMatch(/valid join token/);
  await joinThrough(h4, h2, 'worker');
  containers[3] = (await oneOnEach())[3];
});

test('the root is rotated', async () => {
  const before = await h1.starling('swarm', 'ca');
  await h2.starling('swarm', 'ca', '--rotate', '--quiet');
  const after = await h1.starling('swarm', 'ca');
  expect(after).not.toBe(before);
  await eventually(() => lab.hosts.every(({ swarmd }) => certificatesOf(swarmd).root.trim() === after));
  await runsNewTasks(h3, ...lab.hosts);
});

test('after a power cut a locked manager needs the newest unlock key', async () => {
  const keyIn = (text) => /SWMKEY-1-\S+/.exec(text)[0];
  const sealings = () => h3.swarmd.log().split('sealed with the new unlock key').length - 1;
  const first = keyIn(await h1.starling('swarm', 'update', '--autolock=true'));
  await eventually(() => sealings() === 1);
  const second = keyIn(await h1.starling('swarm', 'unlock-key', '--rotate'));
  await eventually(() => sealings() === 2);
  await h3.crash();
  await h3.boot();
  await h3.swarmd.start();
  expect(await stateOf(h3)).toBe('locked');
  expect(filesHolding(h3.swarmd.stateDir, 'PRIVATE KEY')).toEqual([]);
  const unlock = (input) => attempt(['docker', '-H', `unix://${h3.starlingSocket}`, 'swarm', 'unlock'], { input });
  expect((await unlock(first)).stderr).toMatch(/invalid key/);
  expect((await unlock(second)).code).toBe(0);
  await managersAre(h3, h1, h2);
  await h3.starling('swarm', 'update', '--autolock=false');
  containers[2] = (await oneOnEach())[2];
});

test('with quorum lost, calls name the missing managers, and one survivor carries on', async () => {
  await Promise.all([h2.cut(), h3.cut()]);
  await eventuallyPasses(async () => {
    const { stderr } = await h1.tryStarling('node', 'ls');
    for (const part of ['does not have a leader', h2.ip, h3.ip]) expect(stderr).toContain(part);
  });
  await h1.starling('swarm', 'init', '--force-new-cluster', '--advertise-addr', h1.ip);
  await managersAre(h1);
  await runsNewTasks(h1, h1, h4);
});

test('a backup founds the cluster again, and the old worker rejoins it', async () => {
  const file = join(h1.dir, 'cluster.backup');
  const [key] = /SWMKEY-1-\S+/.exec(await h1.swarmd.ctl('cluster', 'backup', file));
  await h1.swarmd.stop('SIGKILL');
  await h1.exec('mv', h1.swarmd.stateDir, join(h1.dir, 'lost'));
  await h1.swarmd.start('--restore', file, '--restore-key', key);
  await managersAre(h1);
  await runsNewTasks(h1, h1, h4);
});

test('no state directory or log holds the secret', () => {
  for (const { swarmd } of lab.hosts) {
    expect(filesHolding(swarmd.stateDir, SECRET)).toEqual([]);
    expect(swarmd.log()).not.toMatch(new RegExp(`${SECRET}|SWMTKN-1-\\w|SWMKEY-1-\\w`));
  }
});
