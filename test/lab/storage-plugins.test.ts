// Cluster volumes through a CSI plugin that the Engine manages, and secrets through a driver, in real containers.
import { spawn } from 'node:child_process';
import { mkdirSync, readFileSync, realpathSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { attempt } from '../support/commands.js';
import { eventually, eventuallyPasses } from '../support/wait.js';
import { dockerClients, dockerOn } from './engine-api/clients.js';
import { Lab } from './support/lab.js';

const script = (name) => fileURLToPath(new URL(`../../examples/plugins/${name}`, import.meta.url));
const QUICK = '--detach --no-resolve-image --stop-grace-period 100ms --restart-delay 100ms';
let lab;
let manager;
let storage;

const docker = (line, ...rest) => manager.starling(...line.split(' '), ...rest);
/** Only a recent client has commands for cluster volumes. */
const volume = (line) => dockerOn(manager, dockerClients().at(-1).program)(`volume ${line}`);
const journal = () => readFileSync(join(storage, 'journal'), 'utf8');

async function api(method, route, body) {
  const data = body ? ['-H', 'Content-Type: application/json', '-d', JSON.stringify(body)] : [];
  const url = `http://localhost/v1.42${route}`;
  const curl = ['curl', '-sS', '--fail-with-body', '--unix-socket', manager.starlingSocket, '-X', method];
  const { code, stdout, stderr } = await attempt([...curl, ...data, url]);
  if (code !== 0) throw new Error(stdout + stderr);
}

/** The plugin's image is empty but for links: it runs this machine's Node and this folder's script. */
async function installCsiPlugin(host) {
  const folder = join(host.dir, 'csi-plugin');
  mkdirSync(join(folder, 'rootfs'), { recursive: true });
  for (const name of ['bin', 'lib', 'lib64']) symlinkSync(`usr/${name}`, join(folder, 'rootfs', name));
  const project = fileURLToPath(new URL('../..', import.meta.url));
  const shared = ['/usr', dirname(process.execPath), project, realpathSync(join(project, 'node_modules')), storage];
  const config = {
    interface: { socket: 'csi.sock', types: ['docker.csicontroller/1.0', 'docker.csinode/1.0'] },
    entrypoint: [process.execPath, script('csi.js'), '/run/docker/plugins/csi.sock', storage, 'bind'],
    env: [{ name: 'CSI_NODE', value: host.name }],
    linux: { capabilities: ['CAP_SYS_ADMIN'] },
    network: { type: 'host' },
    propagatedMount: '/data/published',
    mounts: shared.map((path) => ({ type: 'bind', source: path, destination: path, options: ['bind'] })),
  };
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
  await host.docker('plugin', 'create', 'disk', folder);
  await host.docker('plugin', 'enable', 'disk');
}

beforeAll(async () => {
  lab = await Lab.up(2);
  [manager] = lab.hosts;
  storage = join(manager.dir, 'storage');
  mkdirSync(storage);
  await Promise.all(lab.hosts.map(installCsiPlugin));
  await lab.formCluster({ managers: 1, workers: 1 });
});
afterAll(() => lab?.down());

it('takes a volume along when its task moves, across a restart of the manager', async () => {
  await volume('create --driver disk --type mount --scope single --sharing none --group pool data');
  await volume('update --availability pause data');
  expect(await volume('ls --cluster')).toMatch(/data +pool +disk +pause/);
  await volume('update --availability active data');
  const ContainerSpec = {
    Image: 'busybox:latest',
    Command: ['sh', '-c', 'echo $NODE >> /data/visits; exec sleep 3600'],
    Env: ['NODE={{.Node.Hostname}}'],
    Mounts: [{ Type: 'cluster', Source: 'data', Target: '/data' }],
    StopGracePeriod: 1e8,
  };
  await api('POST', '/services/create', { Name: 'db', TaskTemplate: { ContainerSpec } });
  const visits = () =>
    readFileSync(join(storage, 'id-data', 'data', 'visits'), 'utf8')
      .trim()
      .split('\n');
  const [first] = await eventually(visits);
  expect(await volume('inspect --format {{.ClusterVolume.Info.VolumeID}} data')).toBe('id-data');
  await expect(volume('rm data')).rejects.toThrow('still in use');

  await docker('node update --availability drain', first);
  await manager.swarmd.stop('SIGKILL');
  await manager.swarmd.start();
  await eventuallyPasses(() => expect(visits().sort()).toEqual(['h1', 'h2']));
  await docker('node update --availability active', first);

  await docker('service rm db');
  await eventuallyPasses(() => volume('rm data'));
  await eventually(() => journal().includes('DeleteVolume'));
  expect(journal()).not.toContain('VIOLATION');
});

it("gives each task its own value from a secret driver, and puts a driver's failure in the task's status", async () => {
  await manager.exec('mkdir', '-p', '/run/docker/plugins');
  const [command, ...args] = await manager.enter();
  // It ends with its host.
  spawn(command, [...args, process.execPath, script('secrets.js'), '/run/docker/plugins/vault.sock'], {
    stdio: 'ignore',
  });
  await docker('secret create --driver vault --label per-task key');
  await docker('secret create --driver vault --label fail=sealed broken');
  await docker(`service create ${QUICK} --name app --replicas 2 --secret key busybox:latest sleep 3600`);
  await docker(`service create ${QUICK} --name bad --restart-condition none --secret broken busybox:latest true`);
  for (const host of lab.hosts) {
    const id = await eventually(async () => (await host.containers('app'))[0]);
    const name = (await host.docker('inspect', '--format', '{{.Name}}', id)).slice(1);
    expect(await host.docker('exec', id, 'cat', '/run/secrets/key')).toBe(`value of key for ${name}`);
  }
  await eventuallyPasses(async () =>
    expect(await docker('service ps --no-trunc --format {{.Error}} bad')).toContain('vault'),
  );
  const found = await manager.tryExec(
    'grep',
    '-r',
    'value of key',
    ...lab.hosts.flatMap(({ swarmd }) => [swarmd.stateDir, swarmd.logFile]),
  );
  expect(found).toMatchObject({ code: 1, stdout: '' });
});
