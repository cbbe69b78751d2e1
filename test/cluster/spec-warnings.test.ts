import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { LoopbackCluster } from '../support/cluster.js';
import { jsonApi } from '../support/http.js';
import { eventually } from '../support/wait.js';

test('an update straight after init succeeds, and each front door gives the same warning', async () => {
  const cluster = new LoopbackCluster();
  onTestFinished(() => cluster.destroy());
  const socket = join(cluster.dir, 'api.sock');
  const node = await (await cluster.add('--standby', '--listen-engine-api', `unix://${socket}`)).start();
  const api = jsonApi(socket, '/v1.44');
  const id = await api.post('/swarm/init', { ListenAddr: node.address, AdvertiseAddr: node.address });
  const [self, swarm] = [await api.get(`/nodes/${id}`), await api.get('/swarm')];
  expect(self.Status.State).toBe('ready');

  const warning = 'placement preference "zone" is not node.labels.NAME or engine.labels.NAME, so it has no effect';
  const ContainerSpec = { Image: 'none', Command: ['sleep', '600'] };
  const Placement = { Preferences: [{ Spread: { SpreadDescriptor: 'zone' } }] };
  const created = await api.post('/services/create', { Name: 'web', TaskTemplate: { ContainerSpec, Placement } });
  expect(created.Warnings).toEqual([warning]);
  await eventually(async () => (await api.get('/tasks')).some(({ Status }) => Status.State === 'running'));
  expect(await node.ctl('service', 'explain', 'web')).toContain(warning);
  const { Spec, Version } = await api.get('/services/web');
  expect((await api.post(`/services/web/update?version=${Version.Index}`, Spec)).Warnings).toEqual([warning]);
  const updated = await node.tryCtl('service', 'update', 'web', '--detach', '--label-add', 'a=b');
  expect(updated).toMatchObject({ code: 0, stderr: expect.stringContaining(`Warning: ${warning}`) });

  await api.post(`/nodes/${id}/update?version=${self.Version.Index}`, self.Spec);
  await api.post(`/swarm/update?version=${swarm.Version.Index}`, swarm.Spec);

  const TaskTemplate = { ContainerSpec: { ...ContainerSpec, Env: ['KEY=sesame\0'] } };
  await api.post('/services/create', { Name: 'nul', TaskTemplate });
  const failed = await eventually(async () => (await api.get('/tasks')).find(({ Status }) => Status.Err));
  expect(failed.Status).toMatchObject({ State: 'rejected', Err: 'Env[0] contains a NUL character' });
});
