// Each label policy, with real containers, asked for through the docker client.
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { RolloutsDefinition, SchedulingDefinition } from '../../src/api/starling.js';
import { TaskState } from '../../src/api/swarmkit.js';
import { toMillis } from '../../src/api/time.js';
import { eventually, eventuallyPasses } from '../support/wait.js';
import { Lab } from './support/lab.js';

const SLEEP = 'exec sleep 3600';
const QUICK = '--detach --no-resolve-image';
let lab;
let manager;
let worker;
let stock;

const words = (text) => text.split(' ').filter(Boolean);
const docker = (text, ...rest) => manager.starling(...words(text), ...rest);
const update = (name, flags) => docker(`service update ${QUICK} ${flags} ${name}`);
const inspect = (name, field) => docker(`service inspect --format {{${field}}} ${name}`);
const scheduling = () => manager.swarmd.client(SchedulingDefinition);

/** `labels` go without their prefix. The stock node takes no task unless a test says `anywhere`. */
function create(name, { labels = [], flags = '', script = SLEEP, anywhere = false } = {}) {
  const ours = anywhere ? '' : '--constraint engine.labels.starling.executor==docker';
  const options = labels.flatMap((label) => ['--label', `starling.${label}`]);
  const command = `service create ${QUICK} --name ${name} --stop-grace-period 100ms ${ours} ${flags}`;
  return docker(command, ...options, 'busybox:latest', 'sh', '-c', script);
}

async function tasksOf(name) {
  const { tasks } = await manager.swarmd.control.listTasks({});
  return tasks
    .filter(({ serviceAnnotations }) => serviceAnnotations?.name === name)
    .sort((a, b) => toMillis(a.meta.createdAt) - toMillis(b.meta.createdAt));
}

const spreadIs = (name, expected) =>
  eventuallyPasses(async () => {
    const counts = await Promise.all(lab.hosts.map(async (host) => (await host.containers(name)).length));
    expect(counts).toEqual(expected);
  });
const saysWhy = (name, text) => eventually(async () => (await tasksOf(name)).at(-1).status.err.includes(text));
const updateSays = (name, text) =>
  eventually(async () => (await inspect(name, '.UpdateStatus.Message')).includes(text));

beforeAll(async () => {
  lab = await Lab.up(3);
  [manager, worker, stock] = lab.hosts;
  worker.swarmd.args.push('--allow-privileged');
  await lab.formCluster({ managers: 1, workers: 1 });
  await stock.docker('swarm', 'join', '--token', (await manager.swarmd.tokens()).worker, manager.swarmd.address);
  await manager.swarmd.nodesReady(3);
});
afterAll(() => lab?.down());

describe.concurrent('policies', () => {
  it('scales up a busy service from the usage that a worker reports, and keeps the scale on a redeploy', async () => {
    await create('busy', {
      labels: ['autoscale.max=2', 'autoscale.cpu=50'],
      flags: '--reserve-cpu 0.02 --constraint node.role==worker',
      script: 'while :; do i=0; while [ $i -lt 20000 ]; do i=$((i+1)); done; sleep 0.3; done',
    });
    await spreadIs('busy', [0, 2, 0]);
    await update('busy', '--replicas 1');
    expect(await inspect('busy', '.Spec.Mode.Replicated.Replicas')).toBe('2');
    await docker('service rm busy');
  });

  it('runs a job on its schedule', async () => {
    await create('tick', { labels: ['cron=*/4 * * * * *'], flags: '--mode replicated-job', script: 'true' });
    const runs = await eventually(async () => {
      const done = (await tasksOf('tick')).filter(({ status }) => status.state === TaskState.COMPLETE);
      return done.length >= 2 && done;
    });
    await docker('service rm tick');
    expect(runs.slice(0, 2).map(({ jobIteration }) => jobIteration.index)).toEqual([1, 2]);
    expect(new Set(runs.map(({ meta }) => Math.floor(toMillis(meta.createdAt) / 4000))).size).toBe(runs.length);
  });

  it('starts a service once its dependency is healthy, beside it or away from it', async () => {
    const health = '--health-cmd /tmp/check --health-interval 300ms --health-retries 1000';
    await create('db', { flags: `${health} --constraint node.role==manager` });
    await create('near', { labels: ['depends-on=db', 'affinity=db'], flags: '--replicas 2' });
    await create('far', { labels: ['depends-on=db', 'anti-affinity=db'], flags: '--replicas 2' });
    await spreadIs('db', [1, 0, 0]);
    await saysWhy('near', 'waiting for service db to be healthy');
    const [container] = await manager.containers('db');
    await manager.docker('exec', container, 'sh', '-c', 'echo true > /tmp/check; chmod +x /tmp/check');
    await spreadIs('near', [2, 0, 0]);
    await spreadIs('far', [0, 2, 0]);
  });

  it('rebalances when a node becomes eligible, by label or on request', async () => {
    const flags = '--replicas 2 --constraint node.labels.open==yes';
    const open = async (host) => docker(`node update --label-add open=yes ${host.name}`);
    await eventually(() => open(manager));
    await create('auto', { labels: ['rebalance=true'], flags });
    await create('manual', { flags });
    await Promise.all([spreadIs('auto', [2, 0, 0]), spreadIs('manual', [2, 0, 0])]);
    const before = await manager.containers('manual');
    await eventually(() => open(worker));
    await spreadIs('auto', [1, 1, 0]);
    expect(await manager.containers('manual')).toEqual(before);
    expect((await scheduling().rebalanceService({ serviceId: 'manual', dryRun: false })).taskIds).toHaveLength(1);
    await spreadIs('manual', [1, 1, 0]);
    expect(before).toContain((await manager.containers('manual'))[0]);
  });

  it('holds a canary until it is aborted or promoted', async () => {
    const rollouts = manager.swarmd.client(RolloutsDefinition);
    const imagesAre = (expected) =>
      eventuallyPasses(async () => {
        const listing = await manager.docker('ps', '--filter', 'name=canary', '--format', '{{.Image}}');
        expect(listing.split('\n').sort()).toEqual(expected.map((tag) => `busybox:${tag}`));
      });
    const flags = '--replicas 2 --update-monitor 500ms --rollback-monitor 500ms --constraint node.role==manager';
    await create('canary', { labels: ['update.canary=1'], flags });
    await imagesAre(['latest', 'latest']);
    for (const [method, outcome, tag] of [
      ['abortUpdate', 'rollback completed', 'latest'],
      ['promoteUpdate', 'update completed', 'v2'],
    ]) {
      await update('canary', '--image busybox:v2');
      await updateSays('canary', 'held after the canary');
      await imagesAre(['latest', 'v2']);
      await rollouts[method]({ serviceId: 'canary' });
      await updateSays('canary', outcome);
      await imagesAre([tag, tag]);
    }
  });

  it('rolls back an update that is not healthy by its deadline', async () => {
    const flags = '--update-order start-first --update-failure-action rollback --constraint node.role==worker';
    await create('stuck', { labels: ['update.deadline=3s'], flags });
    await eventually(async () => (await tasksOf('stuck'))[0].status.state === TaskState.RUNNING);
    const before = await worker.containers('stuck');
    await update('stuck', '--health-cmd false --health-interval 1h');
    await updateSays('stuck', 'rollback completed');
    await eventuallyPasses(async () => expect(await worker.containers('stuck')).toEqual(before));
  });

  it('backs off a crash loop, and explains it', async () => {
    await create('crash', { labels: ['restart.max-delay=1m'], flags: '--restart-delay 1s', script: 'exit 7' });
    const [finding] = await eventually(async () => {
      const { findings } = await scheduling().explainService({ serviceId: 'crash' });
      return findings[0]?.problem.includes('restarts after 4s') && findings;
    });
    await docker('service rm crash');
    expect(finding.problem).toContain('exited with code 7');
  });

  it('gives devices and privileges only on a node that allows them', async () => {
    await create('device', { labels: ['devices=/dev/null:/dev/given', 'shm-size=96m'], flags: '--mode global' });
    await create('root', { labels: ['privileged=true'], flags: '--restart-condition none' });
    await spreadIs('device', [0, 1, 0]);
    const [device] = await worker.containers('device');
    // It is created but cannot start where the lab itself lacks some capabilities.
    const root = await eventually(async () => (await worker.docker('ps', '-aq', '--filter', 'name=root')) || undefined);
    expect(await worker.docker('exec', device, 'sh', '-c', 'test -c /dev/given && df -m /dev/shm')).toMatch(/\b96\b/);
    expect(await worker.docker('inspect', '--format', '{{.HostConfig.Privileged}}', root)).toBe('true');
    expect((await tasksOf('device')).map(({ status }) => status.err).join()).toContain('--allow-privileged');
    await expect(create('typo', { labels: ['privileged=sure'] })).rejects.toThrow('expected true or false');
  });
});

it("keeps a network's tasks on one kind of node, and moves them to the other and back", async () => {
  const move = (to) => scheduling().moveNetwork({ networkId: 'shared', to, dryRun: false });
  const talk = async (host) => {
    const [container] = await host.containers('client');
    const servers = (await tasksOf('server')).filter(({ status }) => status.state === TaskState.RUNNING);
    for (const { networks } of servers) {
      const [address] = networks[0].addresses[0].split('/');
      await host.docker('exec', container, 'timeout', '3', 'wget', '-qO-', `http://${address}/hostname`);
    }
    return servers.length === 2;
  };
  await docker('network create --driver overlay shared');
  const flags = '--network shared --endpoint-mode dnsrr';
  await create('server', { flags: `${flags} --replicas 2`, script: 'exec httpd -f -h /etc', anywhere: true });
  await create('client', { flags: `${flags} --mode global`, anywhere: true });
  await Promise.all([spreadIs('server', [1, 1, 0]), spreadIs('client', [1, 1, 0])]);
  expect((await tasksOf('client')).map(({ status }) => status.err).join()).toContain('shared is on Starling nodes');

  await move('docker');
  await Promise.all([spreadIs('server', [0, 0, 2]), spreadIs('client', [0, 0, 1])]);
  await eventually(() => talk(stock));
  await move('starling');
  await Promise.all([spreadIs('server', [1, 1, 0]), spreadIs('client', [1, 1, 0])]);
  await eventually(() => talk(worker));
});
