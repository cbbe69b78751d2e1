// Tasks that mount the Docker socket, and the calls that well-known tools make through it.
import { copyFileSync, mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { run } from '../support/commands.js';
import { filters, jsonApi } from '../support/http.js';
import { eventually, eventuallyPasses } from '../support/wait.js';
import { toolSequences } from './engine-api/tools.js';
import { DebianHosts } from './support/hosts.js';

const STACK = fileURLToPath(new URL('engine-api/fixtures/proxy.yml', import.meta.url));
const WAIT_MS = 20_000;

let lab;
let manager;
let worker;
let firstVersions;

const containerOf = (host, service) => eventually(async () => (await host.containers(service))[0], WAIT_MS);
const keepers = async (host) => (await host.shell('pgrep -af starling-socket-[k]eeper || true')).match(/\S+\.sock$/gm);

const apiAt = async (host, path) => jsonApi(`/proc/${(await host.enter())[2]}/root${path}`, '/v1.44');

/** The API behind the file that the container itself has at `path`. */
async function apiIn(host, container, path = '/var/run/docker.sock') {
  return apiAt(host, `/proc/${await host.docker('inspect', '--format', '{{.State.Pid}}', container)}/root${path}`);
}
const apiOf = async (host, service) => apiIn(host, await containerOf(host, service));
const page = (name) =>
  worker.exec('timeout', '3', 'busybox', 'wget', '-qO-', '--header', `Host: ${name}`, `${manager.ip}:8000`);

async function versions() {
  const api = await apiAt(manager, '/run/starling.sock');
  const objects = [await api.get('/swarm'), ...(await api.get('/nodes'))];
  return Object.fromEntries(objects.map(({ ID, Version }) => [ID, Version.Index]));
}

/** Notes each object's version as soon as the command that made it returns. */
async function formCluster() {
  await Promise.all(lab.hosts.map((host) => host.install()));
  await manager.starling('swarm', 'init', '--advertise-addr', manager.ip);
  const afterInit = await versions();
  const token = await manager.starling('swarm', 'join-token', '--quiet', 'worker');
  await worker.starling('swarm', 'join', '--token', token, `${manager.ip}:2377`);
  firstVersions = { ...(await versions()), ...afterInit };
}

beforeAll(async () => {
  lab = await DebianHosts.up(2);
  [manager, worker] = lab.hosts;
  const image = join(manager.dir, 'traefik');
  mkdirSync(image);
  copyFileSync(await run(['which', 'traefik']), join(image, 'traefik'));
  copyFileSync('/bin/busybox', join(dirname(image), 'busybox'));
  await Promise.all([
    formCluster(),
    manager.shell(
      `tar -ch -C ${image} . -C / lib64/ld-linux-x86-64.so.2 | docker -H unix:///run/docker.sock import -c 'ENTRYPOINT ["/traefik"]' - traefik:local`,
    ),
    worker.exec('cp', join(manager.dir, 'busybox'), '/usr/local/bin/'),
  ]);
});
afterAll(() => lab?.down());

test('init and join leave no write of their own to come', async () => {
  await manager.shell(
    'docker service create --no-resolve-image --name once --mode global-job busybox true; docker service rm once',
  );
  expect(await versions()).toEqual(firstVersions);
});

test('nothing runs for the socket until a task mounts it, and then Traefik routes to a service', async () => {
  expect([await keepers(manager), await keepers(worker)]).toEqual([null, null]);
  await manager.shell(
    `DOCKER_GID=$(stat -c %g /run/docker.sock) docker stack deploy -d --resolve-image never -c ${STACK} edge`,
  );
  expect(await eventually(() => page('one.example'), 30_000)).toBe('hello');
  const agent = await containerOf(worker, 'edge_agent');
  const access = ['stat', '-c', '%u %g %a', '/var/run/docker.sock'];
  expect(await worker.docker('exec', agent, ...access)).toBe(await worker.exec(...access));
  expect(await keepers(worker)).toEqual(['/var/lib/starling/sockets/docker.sock']);
});

describe('the calls of', () =>
  toolSequences(async () => ({
    manager: await apiOf(manager, 'edge_agent'),
    worker: await apiOf(worker, 'edge_agent'),
    agents: { manager: await containerOf(manager, 'edge_agent'), worker: await containerOf(worker, 'edge_agent') },
  })));

test('the label gives the read-only API or the bare Engine', async () => {
  for (const kind of ['readonly', 'engine']) {
    await manager.shell(`docker service create -d --no-resolve-image --name ${kind} --constraint node.role==manager \
      --stop-grace-period 1s --label starling.docker-socket=${kind} --mount type=bind,src=/run/docker.sock,dst=/var/run/docker.sock busybox sleep 1d`);
  }
  const [readOnly, engine] = [await apiOf(manager, 'readonly'), await apiOf(manager, 'engine')];
  expect(await readOnly.get('/nodes')).toHaveLength(2);
  await expect(readOnly.get('/swarm')).rejects.toThrow('read-only');
  expect((await engine.get('/info')).Swarm.LocalNodeState).toBe('inactive');
});

test('mounted sockets work after a restart and after a crash, and a call made meanwhile is answered', async () => {
  const own = await manager.docker('run', '-d', '-v', '/run/starling.sock:/api.sock', 'busybox', 'sleep', '1d');
  const apis = [
    await apiIn(manager, own, '/api.sock'),
    await apiOf(manager, 'edge_agent'),
    await apiOf(manager, 'readonly'),
  ];
  await eventually(async () => (await keepers(manager)).length === 3, WAIT_MS);
  const proxy = await containerOf(manager, 'edge_traefik');
  const shared = '/var/lib/starling/sockets/docker.sock';
  await manager.exec('chmod', '666', shared);
  for (const stop of [
    'systemctl stop starling',
    'systemctl kill --kill-whom main -s KILL starling; systemctl stop starling',
  ]) {
    await manager.shell(stop);
    const answers = Promise.all(apis.map(async (api) => (await api.get('/info')).Swarm.ControlAvailable));
    await manager.shell('systemctl start starling');
    expect(await answers).toEqual([true, true, true]);
  }
  await manager.starling(
    'service',
    'update',
    '-d',
    '--label-add',
    'traefik.http.routers.site.rule=Host(`two.example`)',
    'edge_site',
  );
  expect(await eventually(() => page('two.example'), WAIT_MS)).toBe('hello');
  expect(await containerOf(manager, 'edge_traefik')).toBe(proxy);
  expect(await manager.exec('stat', '-c', '%a', shared)).toBe('666');

  await manager.docker('rm', '-f', own);
  await manager.starling('service', 'rm', 'readonly');
  await eventuallyPasses(
    async () => expect(await keepers(manager)).toEqual(['/var/lib/starling/sockets/docker.sock']),
    WAIT_MS,
  );
});

test('a spec that no task can start with is stored with a warning, and its task gives the cause', async () => {
  const api = await apiOf(manager, 'edge_agent');
  const cases = [
    [{ Dir: 'app' }, {}, 'Dir "app"', 'absolute path'],
    [{ Mounts: [{ Type: 'bind', Source: 'data', Target: '/t' }] }, {}, 'Mounts[0].Source', 'absolute'],
    [{ CapabilityAdd: ['NET_ADMN'] }, {}, 'NET_ADMN', 'NET_ADMN'],
    [{ DNSConfig: { Search: ['a\nnameserver 192.0.2.9'] } }, {}, 'line break', 'line break'],
    [{}, { Networks: [{ Target: 'host' }, { Target: 'edge_default' }] }, 'host network', 'host network'],
    [{ Hosts: ['db:192.0.2.9'], Healthcheck: { Test: ['true'] } }, {}, 'has no effect', undefined],
  ];
  for (const [i, [container, task, warning, cause]] of cases.entries()) {
    const ContainerSpec = { Image: 'busybox', Args: ['true'], ...container };
    const TaskTemplate = { ContainerSpec, RestartPolicy: { Condition: 'none' }, ...task };
    const { ID, Warnings } = await api.post('/services/create', { Name: `odd${i}`, TaskTemplate });
    expect.soft(Warnings?.join()).toContain(warning);
    const ended = ({ Status }) => ['complete', 'failed', 'rejected'].includes(Status.State);
    const { Status } = await eventually(
      async () => (await api.get(`/tasks?${filters({ service: [ID] })}`)).find(ended),
      WAIT_MS,
    );
    expect.soft(Status.Err ?? Status.State).toContain(cause ?? 'complete');
    await api.delete(`/services/${ID}`);
  }
});

test("a task's socket follows its node's promotion and demotion", async () => {
  const api = await apiOf(worker, 'edge_agent');
  await expect(api.get('/nodes')).rejects.toThrow('not a swarm manager');
  await manager.starling('node', 'promote', 'h2');
  expect(await eventually(() => api.get('/nodes'), WAIT_MS)).toHaveLength(2);
  await manager.starling('node', 'demote', 'h2');
  await eventuallyPasses(() => expect(api.get('/nodes')).rejects.toThrow('not a swarm manager'), WAIT_MS);
});

test('a socket from systemd is served, and needs no keeper', async () => {
  await worker.shell(`systemctl stop starling
    printf '[Socket]\\nListenStream=/run/starling.sock\\nSocketMode=0600\\n' >/etc/systemd/system/starling.socket
    systemctl daemon-reload; systemctl start starling.socket`);
  const own = await worker.docker('run', '-d', '-v', '/run/starling.sock:/api.sock', 'busybox', 'sleep', '1d');
  const api = await apiIn(worker, own, '/api.sock');
  const { NodeID } = (await api.get('/info')).Swarm;
  expect(NodeID).toBe(await manager.starling('node', 'inspect', '--format', '{{.ID}}', 'h2'));
  await worker.shell('systemctl restart starling');
  expect((await api.get('/info')).Swarm.NodeID).toBe(NodeID);
  expect(await worker.exec('stat', '-c', '%a', '/run/starling.sock')).toBe('600');
  expect(await keepers(worker)).toEqual(['/var/lib/starling/sockets/docker.sock']);
});
