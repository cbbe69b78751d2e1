// A node's life through Docker's API, on real processes.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { request } from 'node:https';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { freePort, LoopbackCluster } from '../support/cluster.js';
import { minimal, withContainer } from '../support/docker-specs.js';
import { filters, httpApi, jsonLines, open } from '../support/http.js';
import { opensslLeaf, opensslRoot } from '../support/openssl.js';
import { eventually } from '../support/wait.js';

const cluster = new LoopbackCluster();
let [a, b]: any[] = [];

async function standingBy(name) {
  const [socket, readOnly] = [join(cluster.dir, `${name}.sock`), join(cluster.dir, `${name}-ro.sock`)];
  const daemon = await cluster.add(
    '--standby',
    '--listen-engine-api',
    `unix://${socket}`,
    '--listen-engine-api-readonly',
    `unix://${readOnly}`,
  );
  await daemon.start();
  const api = httpApi(socket);
  const swarm = async () => (await api.get('/info')).json.Swarm;
  return { daemon, socket, ...api, readOnly: httpApi(readOnly), swarm, addresses: { ListenAddr: daemon.address } };
}

const ok = async (pending) => {
  const reply = await pending;
  expect(reply.status, reply.text).toBeLessThan(300);
  return reply.json;
};

function update(node, path, change, query = '') {
  return eventually(async () => {
    const { Spec, Version } = await ok(node.get(path));
    await ok(node.post(`${path}/update?version=${Version.Index}${query}`, change(Spec)));
    return true;
  }, 20_000);
}

beforeAll(async () => {
  a = await standingBy('a');
  b = await standingBy('b');
});
afterAll(() => cluster.destroy());

test('an init or a join that fails leaves nothing behind', async () => {
  const refused = await a.post('/swarm/init', { ...a.addresses, Spec: { CAConfig: { NodeCertExpiry: 1e9 } } });
  expect(refused.status).toBe(400);
  expect((await a.swarm()).LocalNodeState).toBe('inactive');
  const NodeID = await ok(a.post('/swarm/init', { ...a.addresses, AutoLockManagers: true }));
  expect(await a.swarm()).toMatchObject({
    NodeID,
    LocalNodeState: 'active',
    ControlAvailable: true,
    NodeAddr: '127.0.0.1',
  });

  const { Manager } = (await ok(a.get('/swarm'))).JoinTokens;
  const request = { ...b.addresses, RemoteAddrs: [a.daemon.address] };
  const wrong = await b.post('/swarm/join', { ...request, JoinToken: Manager.replace(/.{5}$/, '00000') });
  expect(wrong).toMatchObject({ status: 400, json: { message: expect.stringContaining('token') } });
  expect((await b.swarm()).LocalNodeState).toBe('inactive');
  await ok(
    b.post('/swarm/join', {
      ...request,
      RemoteAddrs: [`127.0.0.1:${await freePort()}`, a.daemon.address],
      JoinToken: Manager,
    }),
  );
  expect((await b.get('/_ping')).headers.swarm).toBe('active/manager');
  expect((await b.get('/info')).json.Warnings).toContainEqual(expect.stringContaining('two managers'));
});

test('a follower streams events as they happen', async () => {
  const stream = await open(b.socket, 'GET', `/events?${filters({ type: ['service'] })}`);
  let text = '';
  stream.on('data', (chunk) => {
    text += chunk;
  });
  await ok(b.post('/services/create', withContainer('web', { Env: ['PASSWORD=hunter2'] })));
  await update(a, '/services/web', (spec) => ({
    ...spec,
    TaskTemplate: { ContainerSpec: { ...spec.TaskTemplate.ContainerSpec, Image: 'other' } },
  }));
  await eventually(() => text.includes('image.new'));
  expect(jsonLines(text).slice(0, 2)).toMatchObject([
    { Type: 'service', Action: 'create', scope: 'swarm' },
    { Action: 'update', Actor: { Attributes: { name: 'web', 'image.old': 'busybox:latest', 'image.new': 'other' } } },
  ]);
  stream.destroy();
});

test('over TLS, the audit log names the client, and the dashboard is served too', async () => {
  const root = opensslRoot(cluster.dir, 'root');
  const [server, client] = [opensslLeaf(cluster.dir, 'server', root), opensslLeaf(cluster.dir, 'ann', root)];
  const [port, uiPort] = [await freePort(), await freePort()];
  const daemon = await cluster.add(
    ...['--listen-engine-api', `tcp://127.0.0.1:${port}`, '--tlscacert', root.certFile],
    ...['--tlscert', server.certFile, '--tlskey', server.keyFile],
    ...['--listen-ui', `127.0.0.1:${uiPort}`, '--ui-tlscert', server.certFile, '--ui-tlskey', server.keyFile],
  );
  await daemon.start();
  const status = async (options, body = undefined) => {
    const sent = request({ host: '127.0.0.1', ca: root.cert, agent: false, ...options }).end(body);
    return (await once(sent, 'response'))[0].resume().statusCode;
  };
  const post = { port, method: 'POST', path: '/services/create', headers: { 'content-type': 'application/json' } };
  expect(await status({ ...post, cert: client.cert, key: client.key }, JSON.stringify(minimal('web')))).toBe(201);
  await eventually(
    () => readFileSync(join(daemon.stateDir, 'audit.log'), 'utf8').includes('Engine API client ann from 127.0.0.1'),
    20_000,
  );
  expect([await status({ port: uiPort }), await status({ port: uiPort, path: '/api/feed' })]).toEqual([200, 401]);
  await daemon.stop();
});

test('the read-only socket shows services without their environment', async () => {
  for (const path of ['/services', '/services/web']) {
    const { text } = await a.readOnly.get(path);
    expect([text.includes('PASSWORD=*****'), text.includes('hunter2')]).toEqual([true, false]);
  }
  expect((await a.readOnly.get('/info')).text).not.toContain('SWMTKN');
});

test('a service without a name gets one, and a prefix that fits two is refused', async () => {
  const ids = [];
  // There are only 36 first characters.
  while (new Set(ids.map(([first]) => first)).size === ids.length)
    ids.push((await ok(a.post('/services/create', minimal('')))).ID);
  expect((await ok(a.get(`/services/${ids[0]}`))).Spec.Name).toMatch(/^[a-z]+_[a-z]+_\w{4}$/);
  expect(await a.get(`/services/${ids.at(-1)[0]}`)).toMatchObject({
    status: 400,
    json: { message: expect.stringContaining('is ambiguous') },
  });
});

test('the root is rotated on every node', async () => {
  const before = (await ok(a.get('/swarm'))).TLSInfo;
  await update(a, '/swarm', (spec) => ({ ...spec, CAConfig: { ...spec.CAConfig, ForceRotate: 1 } }));
  await eventually(async () => {
    const { TLSInfo, RootRotationInProgress } = await ok(b.get('/swarm'));
    expect([RootRotationInProgress, TLSInfo.TrustRoot === before.TrustRoot]).toEqual([false, false]);
    expect((await ok(b.get('/nodes'))).map(({ Description }) => Description.TLSInfo)).toEqual([TLSInfo, TLSInfo]);
    return true;
  });
});

test('a restarted manager is locked until it is given the key', async () => {
  const { UnlockKey } = await ok(a.get('/swarm/unlockkey'));
  await b.daemon.stop();
  await b.daemon.start();
  expect((await b.swarm()).LocalNodeState).toBe('locked');
  expect((await b.get('/services')).json.message).toContain('needs to be unlocked');
  expect((await b.post('/swarm/leave')).json.message).toContain('encrypted and locked');
  expect((await b.post('/swarm/unlock', { UnlockKey: 'nonsense' })).status).toBe(400);
  expect((await b.post('/swarm/unlock', { UnlockKey: `SWMKEY-1-${'A'.repeat(43)}` })).status).toBe(401);
  await ok(b.post('/swarm/unlock', { UnlockKey }));
  await eventually(async () => (await b.get('/services/web')).status === 200);
});

test('without a quorum it says so, and a forced init keeps the services', async () => {
  expect((await a.post('/swarm/leave')).json.message).toContain('leaves 1 managers out of 2');
  await ok(a.post('/swarm/leave?force=1'));
  expect((await b.post('/services/create', minimal('late'))).status).toBe(503);
  await ok(b.post('/swarm/init', { ...b.addresses, ForceNewCluster: true }));
  expect((await ok(b.get('/services/web'))).Spec.Name).toBe('web');
  expect(await b.swarm()).toMatchObject({
    Managers: 1,
    Cluster: { Spec: { EncryptionConfig: { AutoLockManagers: true } } },
  });
});

test('an update warns of a job that a rollback runs, and of a scale that autoscaling ignores', async () => {
  const node = await standingBy('warned');
  await ok(node.post('/swarm/init', node.addresses));
  const TaskTemplate = { ContainerSpec: { Image: 'app', Args: ['true'] } };
  const warnings = (name, change, query = '') =>
    eventually(async () => {
      const { Spec, Version } = await ok(node.get(`/services/${name}`));
      return ok(node.post(`/services/${name}/update?version=${Version.Index}${query}`, { ...Spec, ...change }));
    }).then(({ Warnings }) => (Warnings ?? []).join());

  await ok(node.post('/services/create', { Name: 'job', TaskTemplate, Mode: { ReplicatedJob: {} } }));
  expect(await warnings('job', { Labels: { a: 'b' } })).not.toContain('runs again');
  expect(await warnings('job', {}, '&rollback=previous')).toContain('job job runs again');

  const Labels = { 'starling.autoscale.min': '1', 'starling.autoscale.max': '5', 'starling.autoscale.cpu': '50' };
  const reserving = { ...TaskTemplate, Resources: { Reservations: { NanoCPUs: 1e7 } } };
  await ok(node.post('/services/create', { Name: 'auto', Labels, TaskTemplate: reserving }));
  expect(await warnings('auto', {})).not.toContain('autoscaled');
  expect(await warnings('auto', { Mode: { Replicated: { Replicas: 4 } } })).toContain('autoscaled and stays at 1');
});
