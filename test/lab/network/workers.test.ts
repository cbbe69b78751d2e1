import { expect, onTestFinished, test } from 'vitest';
import { eventuallyPasses } from '../../support/wait.js';
import { Lab } from '../support/lab.js';

test('a worker lists ingress for as long as the cluster has it, with no task on it', async () => {
  const lab = await Lab.up(2);
  onTestFinished(() => lab.down());
  await lab.formCluster({ managers: 1, workers: 1 });
  const [manager, worker] = lab.hosts;
  const format = '{{.Id}} {{.Ingress}} {{.Scope}} {{.Driver}} {{.IPAM.Config}}';
  const shown = (host) => host.starling('network', 'inspect', '--format', format, 'ingress');
  const listed = () => worker.starling('network', 'ls', '--filter', 'scope=swarm', '--format', '{{.Name}}');
  await eventuallyPasses(async () => expect(await listed()).toBe('ingress'), 10_000);
  expect(await shown(worker)).toMatch(/ true swarm overlay .*10\.0\.0\.0\/24/);
  expect(await shown(worker)).toBe(await shown(manager));
  expect(await worker.starling('network', 'prune', '--force')).not.toContain('ingress');
  await manager.swarmd.control.removeNetwork({ networkId: '', name: 'ingress' });
  await eventuallyPasses(async () => expect(await listed()).toBe(''), 10_000);
});
