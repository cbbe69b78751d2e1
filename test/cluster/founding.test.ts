// What swarmd checks, and what it can be told, when it starts a cluster.
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { afterAll, expect, onTestFinished, test } from 'vitest';
import { TaskState } from '../../src/api/swarmkit.js';
import { hasCfssl, startCfssl } from '../support/cfssl.js';
import { LoopbackCluster } from '../support/cluster.js';
import { formCluster } from '../support/daemon.js';
import { certificatesOf } from '../support/lifecycle.js';
import { opensslRoot } from '../support/openssl.js';
import { eventually } from '../support/wait.js';

const cluster = new LoopbackCluster();
afterAll(() => cluster.destroy());

test.skipIf(!hasCfssl)('with --external-ca, CFSSL signs for the founder and for a worker', async () => {
  const root = opensslRoot(cluster.dir, 'corporate');
  const { url, stop } = await startCfssl(cluster.dir, root);
  onTestFinished(stop);
  const nodes = [
    await cluster.add('--external-ca', `protocol=cfssl,url=${url},cacert=${root.certFile}`),
    await cluster.add(),
  ];
  await formCluster(nodes, 1);
  expect(nodes.map((node) => certificatesOf(node).leaf.x509.issuer)).toEqual(['CN=corporate', 'CN=corporate']);
});

test('a manager that leaves while locked removes its tasks', async () => {
  const node = await (await cluster.add('--autolock')).start();
  await node.ctl('service', 'create', '--name', 'idle', '--image', 'none', '--command', 'sleep', '--args', '600');
  const task = await eventually(async () =>
    (await node.control.listTasks({})).tasks.find(({ status }) => status.state === TaskState.RUNNING),
  );
  await node.stop();
  await node.start();
  expect(await node.ctl('cluster', 'status')).toMatch(/locked/);
  const isAlive = async () =>
    /State:\t[^Z]/.test(await readFile(`/proc/${task.status.container.pid}/status`, 'utf8').catch(() => ''));
  expect(await isAlive()).toBe(true);
  await node.ctl('cluster', 'leave', '--force');
  await eventually(async () => !(await isAlive()));
  expect((await node.state()).state).toBe('inactive');
});

test('an Engine that is too old is refused, with what to do', async () => {
  const socket = join(cluster.dir, 'old.sock');
  const engine = createServer((_, response) => response.setHeader('api-version', '1.40').end('OK')).listen(socket);
  onTestFinished(() => void engine.close());
  await once(engine, 'listening');
  const node = await cluster.add('--executor', 'docker', '--engine-addr', `unix://${socket}`);
  await expect(node.start()).rejects.toThrow(/has API 1.40.*upgrade it to Docker 20.10/);
});
