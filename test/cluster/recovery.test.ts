// One cluster of three managers and a worker goes through each mishap in turn, and no task is restarted.
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { LocalNodeDefinition } from '../../src/api/starling.js';
import { TaskState } from '../../src/api/swarmkit.js';
import { openKeys } from '../../src/ca/key-store.js';
import { loadRoot } from '../../src/ca/roots.js';
import { HOUR_MS, newKeyPair, signLeaf } from '../../src/ca/signing.js';
import { freePort, startCluster } from '../support/cluster.js';
import { certificatesOf, filesHolding, idOf, placeAt, quorumIs } from '../support/lifecycle.js';
import { opensslRoot } from '../support/openssl.js';
import { eventually, eventuallyPasses } from '../support/wait.js';

const SECRET = 'correct horse battery staple';
let cluster, managers, worker, root, tasks;

const running = async () =>
  (await managers[0].control.listTasks({})).tasks
    .filter(({ status }) => status.state === TaskState.RUNNING)
    .map(({ id, nodeId, status }) => ({ id, nodeId, pid: status.container?.pid }));
const whole = () => quorumIs(managers[0].control, managers.map(idOf));
const keysFolder = (daemon) => join(daemon.stateDir, 'keys');

beforeAll(async () => {
  cluster = await startCluster({ managers: 3, workers: 1 });
  [managers, worker] = [cluster.nodes.slice(0, 3), cluster.nodes[3]];
  await managers[0].control.createSecret({
    spec: { annotations: { name: 'password', labels: {}, indices: [] }, data: Buffer.from(SECRET) },
  });
  await managers[0].ctl(
    'service',
    'create',
    '--name',
    'idle',
    '--image',
    'none',
    '--replicas',
    '4',
    '--command',
    'sleep',
    '--args',
    '600',
  );
  tasks = await eventually(async () => (await running()).length === 4 && running());
});
afterEach(async () => {
  const alive = cluster.nodes.filter((node) => node.running).map(idOf);
  tasks = tasks.filter(({ nodeId }) => alive.includes(nodeId));
  expect(tasks).not.toEqual([]);
  await eventuallyPasses(async () => expect(await running()).toEqual(expect.arrayContaining(tasks)));
});
afterAll(() => cluster.destroy());

test("a rotation to a user's RSA root waits for an absent node, across a change of leader", async () => {
  root = opensslRoot(cluster.dir, 'corporate', { key: 'RSA-2048' });
  await worker.stop();
  await managers[0].ctl('cluster', 'ca', '--rotate', '--detach', '--ca-cert', root.certFile, '--ca-key', root.keyFile);
  const leader = await cluster.leader();
  await leader.stop('SIGKILL');
  await leader.start();
  await eventually(() => managers.every((node) => certificatesOf(node).leaf.x509.issuer === 'CN=corporate'));
  await eventually(async () => /Root Rotation: 3\/4/.test(await managers[0].ctl('cluster', 'inspect', 'default')));
  await worker.start();
  await eventually(() => cluster.nodes.every((node) => certificatesOf(node).root === String(root.cert)));
});

test('a cluster that was off until its certificates expired comes back with one command', async () => {
  await Promise.all(cluster.nodes.map((node) => node.stop('SIGKILL')));
  const { signer } = loadRoot({ caCert: root.cert, caKey: root.key });
  for (const node of cluster.nodes) {
    const place = placeAt(keysFolder(node));
    const keys = await openKeys(place);
    const { publicKey, pem } = newKeyPair(place.runtime.random);
    const cert = signLeaf(place.runtime, signer, { identity: keys.identity, publicKey, expiryMs: -HOUR_MS / 2 });
    await keys.setCredentials({ cert, key: pem });
  }
  await Promise.all(cluster.nodes.map((node) => node.start()));
  await whole();
  await eventuallyPasses(async () =>
    expect((await worker.state()).error).toMatch(/expired on .*swarmctl cluster readmit/),
  );
  await managers[0].ctl('cluster', 'readmit');
  await eventually(async () => (await worker.state()).state === 'active');
});

test('a manager with a damaged log is rebuilt under a new Raft ID', async () => {
  const [, damaged] = managers;
  const raftId = async () => (await whole()).find(({ id }) => id === idOf(damaged)).managerStatus.raftId;
  const before = await raftId();
  await damaged.stop();
  const folder = join(damaged.stateDir, 'log');
  const [{ path, bytes }] = readdirSync(folder)
    .map((name) => ({ path: join(folder, name), bytes: readFileSync(join(folder, name)) }))
    .sort((a, b) => b.bytes.length - a.bytes.length);
  writeFileSync(path, bytes.fill(0x55, 1000, 1100));
  await damaged.start();
  await eventually(async () => (await raftId()) !== before);
  expect(damaged.log()).toMatch(/rebuilt from the others/);
});

test('a manager whose address has changed is found again', async () => {
  const [, , moved] = managers;
  await moved.stop();
  moved.address = `127.0.0.1:${await freePort()}`;
  await moved.start();
  await eventually(async () => (await whole()).some(({ managerStatus }) => managerStatus.addr === moved.address));
});

test('after the data key is rotated, no manager keeps the old one', async () => {
  const keyIds = (node) =>
    JSON.parse(readFileSync(join(keysFolder(node), 'keys.json'), 'utf8')).secrets.dataKeys.map(({ id }) => id);
  await managers[0].ctl('cluster', 'rotate-data-key');
  await eventuallyPasses(() => expect(managers.map(keyIds)).toEqual([[2], [2], [2]]));
  await managers[0].stop('SIGKILL');
  await managers[0].start();
  await whole();
});

test('with quorum lost and autolock on, one survivor carries on, and a second manager comes back to it', async () => {
  const [survivor, second] = managers;
  await survivor.ctl('cluster', 'update', 'default', '--autolock');
  const key = await survivor.ctl('cluster', 'unlock-key', '--quiet');
  await eventually(() => managers.every((node) => filesHolding(keysFolder(node), 'PRIVATE KEY').length === 0));
  await Promise.all(managers.map((node) => node.stop('SIGKILL')));
  await survivor.start('--force-new-cluster');
  expect((await survivor.state()).state).toBe('locked');
  await survivor.client(LocalNodeDefinition).unlock({ key });
  await quorumIs(survivor.control, [idOf(survivor)]);
  await second.start('--unlock-key', key);
  await quorumIs(survivor.control, [survivor, second].map(idOf));
});

test('a backup is restored on another host, and the old worker is pointed to it', async () => {
  const file = join(cluster.dir, 'cluster.backup');
  const [key] = /SWMKEY-1-\S+/.exec(await managers[0].ctl('cluster', 'backup', file));
  await Promise.all(cluster.nodes.map((node) => node.stop('SIGKILL')));
  await expect(worker.start('--restore', file, '--restore-key', key)).rejects.toThrow('already belongs to a cluster');
  managers = [await cluster.add()];
  await expect(managers[0].start('--restore', file)).rejects.toThrow('--restore needs the key');
  await managers[0].start('--restore', file, '--restore-key', key);
  await worker.start('--join-addr', managers[0].address);
  await eventually(async () => (await worker.state()).state === 'active');
  expect((await managers[0].control.listSecrets({})).secrets).toHaveLength(1);
});

test('the audit log has each change once, at the manager that took it', () => {
  const entries = cluster.nodes
    .filter((node) => node !== worker)
    .flatMap(({ name, stateDir }) => {
      const path = join(stateDir, 'audit.log');
      const lines = existsSync(path) ? readFileSync(path, 'utf8').split('\n').filter(Boolean) : [];
      return lines.map((line) => ({ at: name, ...JSON.parse(line) }));
    });
  for (const action of ['Control/CreateSecret', 'Security/RotateDataKey', 'Security/ReadmitExpired']) {
    expect(entries.filter((entry) => entry.action === action)).toMatchObject([
      { at: 'n1', actor: 'the control socket', outcome: 'ok' },
    ]);
  }
});

test('no secret is in any state directory or log', async () => {
  const { worker: token } = await managers[0].tokens();
  for (const { dir, stateDir } of cluster.nodes) {
    for (const secret of [SECRET, token.slice(-25), String(root.key).split('\n')[3]])
      expect(filesHolding(dir, secret)).toEqual([]);
    expect(filesHolding(stateDir, String(root.cert).split('\n')[3])).toEqual(['keys/keys.json']);
  }
});
