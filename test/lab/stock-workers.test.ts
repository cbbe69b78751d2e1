// Unmodified Docker Engines as workers, with only Starling as their manager.

import { spawn } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { RevisionsDefinition } from '../../src/api/starling.js';
import { quickenHeartbeats } from '../support/specs.js';
import { eventually, eventuallyPasses } from '../support/wait.js';
import { Lab } from './support/lab.js';

const SCRIPT = 'echo "$(cat /run/secrets/token) $(cat /greeting) on $NODE"; exec sleep 3600';
let lab;
let manager;
let workers;

const docker = (line, ...rest) => manager.starling(...line.split(' '), ...rest);
const lines = (text) => text.split('\n').filter(Boolean).sort();
const containers = () => Promise.all(workers.map((host) => host.containers('app')));
const replicas = () => docker('service ls --filter name=app --format {{.Replicas}}');

function file(name, text) {
  const path = join(manager.dir, name);
  writeFileSync(path, text);
  return path;
}

beforeAll(async () => {
  lab = await Lab.up(3);
  [manager, ...workers] = lab.hosts;
  await lab.formCluster({ managers: 1 });
  await quickenHeartbeats(manager.swarmd.control);
  const { worker } = await manager.swarmd.tokens();
  await Promise.all(workers.map((host) => host.docker('swarm', 'join', '--token', worker, manager.swarmd.address)));
  await manager.swarmd.nodesReady(3);
});
afterAll(() => lab?.down());

it('runs tasks with a secret and a templated config, and relays their logs', async () => {
  await docker('secret create token', file('token', 'one'));
  await docker('config create --template-driver golang greeting', file('greeting', 'from {{.Service.Name}}'));
  await docker(
    'service create --detach --no-resolve-image --name app --replicas 2 --constraint node.role==worker --secret token --config greeting',
    ...'--stop-grace-period 100ms --update-parallelism 0 --env NODE={{.Node.Hostname}} busybox:latest sh -c'.split(' '),
    SCRIPT,
  );
  await eventuallyPasses(async () => expect(await replicas()).toBe('2/2'));
  await eventuallyPasses(async () =>
    expect(lines(await docker('service logs --raw app'))).toEqual(['one from app on h2', 'one from app on h3']),
  );
  expect(await docker('service logs --raw --tail 0 app')).toBe('');
  expect(await docker('node inspect h2 --format {{.Status.Addr}}')).toBe('192.0.2.2');
});

it('keeps every container when the manager is killed and comes back', async () => {
  const before = await containers();
  await manager.swarmd.stop('SIGKILL');
  await manager.swarmd.start();
  await eventuallyPasses(async () => expect(lines(await docker('service logs --raw app'))).toHaveLength(2));
  expect(await containers()).toEqual(before);
  expect(await replicas()).toBe('2/2');
});

it('rolls a rotated secret out, and a followed log takes in the new tasks', async () => {
  const follower = spawn('docker', ['-H', `unix://${manager.starlingSocket}`, 'service', 'logs', '--raw', '-f', 'app']);
  let output = '';
  follower.stdout.on('data', (data) => {
    output += data;
  });
  try {
    await eventually(() => output.includes('one from app on h3'));
    await manager.swarmd
      .client(RevisionsDefinition)
      .rotateSecret({ name: 'token', data: Buffer.from('two'), dryRun: false });
    await eventually(() => ['h2', 'h3'].every((name) => output.includes(`two from app on ${name}`)));
  } finally {
    follower.kill();
  }
  await docker('service rollback --detach app');
  await eventuallyPasses(async () => {
    const [[id]] = await containers();
    expect(await workers[0].docker('exec', id, 'cat', '/run/secrets/token')).toBe('one');
  });
});

it('shows 0/1 and names the node in the logs while it is cut off, and takes it back', async () => {
  const lost = workers[1];
  await docker(
    'service create --detach --no-resolve-image --name pinned --constraint node.hostname==h3 --stop-grace-period 100ms busybox:latest sleep 3600',
  );
  const pinned = () => docker('service ls --filter name=pinned --format {{.Replicas}}');
  await eventuallyPasses(async () => expect(await pinned()).toBe('1/1'));
  await lost.cut();
  await eventuallyPasses(async () => expect(await pinned()).toBe('0/1'));
  const { stdout, stderr } = await manager.tryStarling('service', 'logs', '--raw', 'app');
  expect(stdout).toContain('on h2');
  expect(stdout + stderr).toContain('(h3) is not available');
  await lost.heal();
  await eventuallyPasses(async () => expect(await pinned()).toBe('1/1'), 60_000);
  await eventuallyPasses(async () => expect((await containers()).map(({ length }) => length)).toEqual([2, 0]));
});

it('removes the containers of a service that is removed', async () => {
  await docker('service rm app pinned');
  await eventuallyPasses(async () =>
    expect((await Promise.all(workers.map((host) => host.containers()))).flat()).toEqual([]),
  );
  await docker('secret rm token');
  expect(await docker('secret ls --quiet')).toBe('');
});
