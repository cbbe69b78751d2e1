// What a node does beyond Swarm's container spec: privileges, runtimes, exec and plugins.
import { cpSync, existsSync, mkdirSync, realpathSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { PluginSpec } from '../../src/api/starling.js';
import { ServiceSpec, TaskState } from '../../src/api/swarmkit.js';
import { encode } from '../../src/api/wire.js';
import { startExec } from '../support/exec.js';
import { eventually, eventuallyPasses } from '../support/wait.js';
import { Lab } from './support/lab.js';
import { startRegistry } from './support/registry.js';
import { Services } from './support/services.js';

const SECOND_CGROUPS = '/sys/fs/cgroup/unified';
let lab, host, services;

beforeAll(async () => {
  lab = await Lab.up(1);
  [host] = lab.hosts;
  // crun takes cgroups of one version. The host has a mount namespace of its own.
  if (existsSync(SECOND_CGROUPS)) await host.exec('umount', SECOND_CGROUPS);
  host.swarmd.args.push('--allow-privileged');
  await lab.formCluster();
  services = new Services(host, host);
});

afterAll(() => lab?.down());

const pendingBecause = (service, text) =>
  eventually(async () => (await services.task(service, 'PENDING')).status.err.includes(text));

/** The task must run, or fail with this refusal of the OCI runtime: a confined machine lacks some capabilities. */
async function hostConfigOf({ id }, refusal) {
  const { status } = await eventually(async () => {
    const { tasks } = await services.control.listTasks({});
    return tasks.find(({ serviceId, status }) => serviceId === id && status.state >= TaskState.RUNNING);
  });
  if (status.state !== TaskState.RUNNING) expect(status.err).toContain(refusal);
  return (await services.inspect(status.container.containerId)).HostConfig;
}

/** The plugin runs this machine's Node, which it mounts with the system's libraries. */
async function pushPlugin(registry, name, release) {
  const folder = join(host.dir, `plugin-${release}`);
  mkdirSync(join(folder, 'rootfs'), { recursive: true });
  cpSync(join(import.meta.dirname, 'support', 'plugin.cjs'), join(folder, 'rootfs', 'plugin.cjs'));
  writeFileSync(join(folder, 'rootfs', 'release'), release);
  const places = { '/node': process.execPath, '/usr': '/usr', '/lib': '/lib' };
  if (process.arch === 'x64') places['/lib64'] = '/lib64';
  const mounts = Object.entries(places).map(([destination, path]) => ({
    source: realpathSync(path),
    destination,
    type: 'bind',
    options: ['rbind', 'ro'],
  }));
  const config = {
    entrypoint: ['/node', '/plugin.cjs'],
    interface: { socket: 'calls.sock', types: ['docker.volumedriver/1.0', 'docker.logdriver/1.0'] },
    env: [{ name: 'GREETING', value: '', settable: ['value'] }],
    propagatedMount: '/data',
    mounts,
  };
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
  const remote = `${registry.address}/${name}:${release}`;
  await registry.docker('plugin', 'create', remote, folder);
  await registry.docker('plugin', 'push', remote);
  await registry.docker('plugin', 'rm', remote);
  return { name, remote, privileges: mounts.map(({ source }) => ({ name: 'mount', value: [source] })) };
}

function pluginService(name, plugin) {
  const payload = {
    typeUrl: 'types.docker.com/RuntimePlugin',
    value: encode(PluginSpec, PluginSpec.fromPartial(plugin)),
  };
  const task = { generic: { kind: 'plugin', payload }, restart: { condition: 2, delay: { nanos: 3e8 } } };
  return ServiceSpec.fromPartial({ annotations: { name }, global: {}, task });
}

describe.concurrent('a node', () => {
  test('passes devices, privileges and the size of /dev/shm', async () => {
    const labels = { 'starling.devices': '/dev/zero:/dev/mine:r', 'starling.shm-size': '3m' };
    const script = 'head -c 4 /dev/mine | wc -c; grep -c "/dev/shm.*size=3072k" /proc/mounts';
    expect(await services.inside(await services.run('devices', {}, { labels }), script)).toBe('4\n1');
    const service = await services.create('privileged', {}, { labels: { 'starling.privileged': 'true' } });
    expect(await hostConfigOf(service, 'unable to apply caps')).toMatchObject({ Privileged: true });
  });

  test('runs a task with another OCI runtime, once its Engine has it', async () => {
    const service = await services.create('other-runtime', {}, { labels: { 'starling.runtime': 'crun' } });
    await pendingBecause(service, 'crun');
    const settings = { 'insecure-registries': ['192.0.2.0/24'], runtimes: { crun: { path: 'crun' } } };
    writeFileSync(join(host.dir, 'daemon.json'), JSON.stringify(settings));
    await host.exec('sh', '-c', 'kill -HUP $(cat /run/docker.pid)');
    const { containerId } = (await services.task(service)).status.container;
    expect((await services.inspect(containerId)).HostConfig).toMatchObject({ Runtime: 'crun' });
    expect(await services.inside(containerId, 'echo alive')).toBe('alive');
  });

  test('runs commands in a task, with input, a TTY and the exit code', async () => {
    const { id: taskId } = await services.task(await services.create('shell', {}));
    const command = ['sh', '-c', 'wc -c; echo $A $(id -u) $PWD >&2; exit 3'];
    const piped = startExec(host.swarmd, { taskId, command, stdin: true, env: ['A=b'], user: '7', dir: '/tmp' });
    for (let i = 0; i < 50; i++) piped.send({ stdin: Buffer.alloc(20_000) });
    piped.send({ closeStdin: true });
    expect([await piped.exited, piped.stdout, piped.stderr]).toEqual([3, '1000000\n', 'b 7 /tmp\n']);

    const size = { rows: 11, columns: 22 };
    const terminal = startExec(host.swarmd, { taskId, command: ['sh'], stdin: true, tty: true, size });
    terminal.send({ stdin: Buffer.from('stty size\n') });
    await eventually(() => terminal.stdout.includes('11 22\r\n'));
    terminal.send({ resize: { rows: 33, columns: 44 } });
    terminal.send({ stdin: Buffer.from('stty size; exit 4\n') });
    expect([await terminal.exited, terminal.stdout]).toEqual([4, expect.stringContaining('33 44\r\n')]);

    const missing = startExec(host.swarmd, { taskId, command: ['no-such-program'] });
    expect([await missing.exited, missing.stdout + missing.stderr]).toEqual([
      126,
      expect.stringContaining('not found'),
    ]);
  });
});

test('a plugin service installs, upgrades, restores and removes a plugin, and tasks are placed by it', async () => {
  const { control } = services;
  const registry = await startRegistry(host, { password: false });
  const first = await pushPlugin(registry, 'calls', '1');
  const second = await pushPlugin(registry, 'calls', '2');
  const plugins = () => host.docker('plugin', 'ls', '--format', '{{.Name}} {{.Enabled}} {{.PluginReference}}');
  const has = ({ remote }) => eventuallyPasses(async () => expect(await plugins()).toBe(`calls:latest true ${remote}`));

  const driver = (options) => ({ name: 'calls', options });
  const mounts = [
    { type: 1, source: 'seen', target: '/seen', volumeOptions: { driverConfig: driver({ size: 'big' }) } },
  ];
  const { service } = await control.createService({ spec: pluginService('plugin', first) });
  await has(first);
  await host.docker('plugin', 'disable', 'calls');
  expect((await services.task(service, 'FAILED')).status.err).toBe('plugin calls:latest was disabled on this node');
  await has(first);

  const { service: rival } = await control.createService({ spec: pluginService('rival', second) });
  expect((await services.task(rival, 'FAILED')).status.err).toContain('plugin calls:latest: it already exists');
  await control.removeService({ serviceId: rival.id });

  const { meta } = (await control.getService({ serviceId: service.id })).service;
  const spec = pluginService('plugin', { ...second, env: ['GREETING=hello'] });
  await control.updateService({ serviceId: service.id, serviceVersion: meta.version, spec, rollback: 0 });
  await has(second);

  const user = await services.create('user', { mounts }, { task: { logDriver: driver({ tag: 'mine' }) } });
  const { containerId } = (await services.task(user)).status.container;
  const seen = await services.inside(containerId, 'cd /seen; cat env VolumeDriver.Create LogDriver.StartLogging');
  expect(seen).toMatch(/^2 hello.*"Opts":{"size":"big"}.*"Config":{"tag":"mine"}/);
  await control.removeService({ serviceId: user.id });
  await eventually(async () => (await host.containers('user')).length === 0);

  await control.removeService({ serviceId: service.id });
  await eventually(async () => (await plugins()) === '');
  await eventually(async () => !JSON.stringify(await control.listNodes({})).includes('calls:latest'));
  await pendingBecause(await services.create('too-late', { mounts }), 'calls');
});
