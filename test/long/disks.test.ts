// A node whose Engine runs out of room, logs without a cap, and volumes whose options change.
import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { DebianHosts } from '../lab/support/hosts.js';
import { eventually, eventuallyPasses } from '../support/wait.js';

const REGISTRY = '192.0.2.1:5000';
const CREATE = 'docker service create --detach --no-resolve-image --stop-grace-period 100ms --update-monitor 100ms';
let [lab, manager, small, registry] = [];

beforeAll(async () => {
  lab = await DebianHosts.up(2);
  [manager, small] = lab.hosts;
  await small.shell(`
    systemctl stop docker.socket docker
    mount -t tmpfs -o size=200m tmpfs /var/lib/docker
    systemctl start docker`);
  const config = join(manager.dir, 'registry.json');
  writeFileSync(config, JSON.stringify({ version: '0.1', storage: { inmemory: {} }, http: { addr: REGISTRY } }));
  registry = spawn('nsenter', ['-t', (await manager.enter())[2], '-n', 'docker-registry', 'serve', config], {
    stdio: 'ignore',
  });
  await lab.formCluster({ managers: 1, workers: 1, settings: { 'min-free-disk': '40m' } });
});
afterAll(() => {
  registry?.kill();
  return lab?.down();
});

const runs = (host, name, count = 1) =>
  eventuallyPasses(async () => expect(await host.containers(name)).toHaveLength(count), 30_000);
const doctor = async () => (await manager.tryCtl('doctor')).stdout;

test('new options are applied to a bind volume, and named for one that holds data', async () => {
  const deploy = (device, size) => {
    const volumes = {
      bound: { driver_opts: { type: 'none', o: 'bind', device } },
      data: size ? { driver_opts: { type: 'tmpfs', device: 'tmpfs', o: `size=${size}` } } : {},
    };
    const deploy = {
      replicas: 2,
      placement: { constraints: ['node.hostname==h1'] },
      update_config: { monitor: '100ms' },
    };
    const app = {
      image: 'busybox',
      command: 'sleep 1d',
      stop_grace_period: '100ms',
      volumes: ['bound:/bound', 'data:/data'],
      deploy,
    };
    writeFileSync(join(manager.dir, 'stack.json'), JSON.stringify({ services: { app }, volumes }));
    return manager.shell(`swarmctl stack deploy --wait -c ${manager.dir}/stack.json s 2>&1`);
  };
  const inEach = async (script) =>
    Promise.all((await manager.containers('s_app')).map((id) => manager.docker('exec', id, 'sh', '-c', script)));
  await manager.shell('mkdir /a /b; echo a >/a/which; echo b >/b/which');
  await deploy('/a');
  expect(await inEach('echo kept >/data/row; cat /bound/which')).toEqual(['a', 'a']);
  expect(await deploy('/b')).toContain('converged');
  expect(await inEach('cat /bound/which')).toEqual(['b', 'b']);

  const said = await deploy('/a', '1m');
  expect(said).toContain('the volume s_data on h1 keeps its old settings (device, o, type)');
  expect(said).not.toContain('converged');
  expect(await inEach('cat /bound/which /data/row')).toEqual(['a\nkept', 'a\nkept']);
  expect(await deploy('/a')).toContain('converged');
});

test('doctor names logs without a cap, and its command mends that', async () => {
  const report = await doctor();
  expect(report).toMatch(/WARN +disk +logs grow without a cap: s_app\.\d\.\w+ on h1/);
  await manager.shell(/`(swarmctl cluster update .*?)`/.exec(report)[1]);
  await manager.shell('swarmctl service update --wait --force s_app');
  expect(await doctor()).not.toContain('without a cap');
});

test('a full node takes no task, and removes only the images that it pulled and that nothing needs', async () => {
  const images = ['oldest', 'older', 'previous', 'current', 'users'];
  for (const name of images) {
    await manager.shell(`
      mkdir /root/${name}; cd /root/${name}; tar xf ${manager.dir}/../busybox.tar; head -c 12m /dev/urandom >ballast
      tar c . | docker import - ${REGISTRY}/${name}`);
    await eventually(() => manager.docker('push', `${REGISTRY}/${name}`));
  }
  await small.docker('pull', `${REGISTRY}/users`);
  await small.shell('docker volume create unused');
  await manager.shell('docker swarm update --task-history-limit 1');
  const on = '--constraint node.hostname==h2';
  for (const name of ['users', 'oldest', 'older']) {
    await manager.shell(`${CREATE} ${on} --name ${name} ${REGISTRY}/${name} sleep 1d`);
    await runs(small, name);
    await manager.shell(`docker service rm ${name}`);
  }
  await manager.shell(`${CREATE} ${on} --name web ${REGISTRY}/previous sleep 1d`);
  await runs(small, 'web');
  await manager.shell(`docker service update --detach --no-resolve-image --image ${REGISTRY}/current web`);
  await eventuallyPasses(async () =>
    expect(await small.docker('ps', '-a', '--format', '{{.Image}}')).toMatch(/^\S+current\S*$/),
  );
  const web = await small.containers('web');
  const held = async () => (await small.docker('images', '--format', '{{.Repository}}')).match(/\w+$/gm).sort();
  const leave = (mebibytes) =>
    small.shell(
      `cd /var/lib/docker; fallocate -l $(( $(df -m --output=avail . | tail -n 1) - ${mebibytes} ))m filler.$$`,
    );

  await leave(5);
  await eventuallyPasses(async () => expect(await doctor()).toMatch(/FAIL +disk +h2 takes no new task/));
  await manager.shell(
    `${CREATE} --name spread --replicas 4 busybox sleep 1d; ${CREATE} ${on} --name pinned ${REGISTRY}/current sleep 1d`,
  );
  await runs(manager, 'spread', 4);
  expect((await manager.tryCtl('service', 'explain', 'pinned')).stdout).toMatch(
    /disk is full on 1 node: \d+ MiB of 200 MiB free/,
  );
  await eventuallyPasses(async () => expect(await held()).toEqual(['current', 'previous', 'users']), 45_000);
  expect(await small.docker('volume', 'ls', '--quiet')).toBe('unused');

  await small.shell('rm /var/lib/docker/filler.*');
  await runs(small, 'pinned');
  expect(await small.containers('web')).toEqual(web);
}, 180_000);
