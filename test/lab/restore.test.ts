// The restore of docs/operations.md, run as it is written, under systemd.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { eventuallyPasses } from '../support/wait.js';
import { DebianHosts } from './support/hosts.js';
import { stepsIn } from './support/manual.js';

let lab;

beforeAll(async () => {
  lab = await DebianHosts.up(4);
  await lab.formCluster({ managers: 3, workers: 1 });
});
afterAll(() => lab?.down());

test('after a restore the worker returns by itself, and the other managers with their labels', async () => {
  const [first, wiped, intact, worker] = lab.hosts;
  await first.shell(`
    for n in 1 2 3 4; do docker node update --label-add rack=r$n h$n; done
    docker service create --detach --no-resolve-image --name web --constraint node.labels.rack==r4 busybox sleep 1d`);
  await eventuallyPasses(async () => expect(await worker.containers('web')).toHaveLength(1));
  const containers = await worker.containers('web');
  await first.shell('cd /root; swarmctl cluster backup cluster.backup >backup.key');
  await Promise.all(
    [first, wiped, intact].map((host) => host.shell('systemctl kill -s KILL starling; systemctl stop starling')),
  );
  await wiped.shell('rm -r /var/lib/starling; systemctl start starling');

  await first.shell(`cd /root\n${stepsIn('operations.md', 'Restoring the first manager')}`);
  const format =
    '{{.Description.Hostname}} {{.Spec.Labels.rack}} {{.Status.State}} {{with .ManagerStatus}}{{.Addr}}{{end}}';
  const nodes = async () =>
    (await first.shell(`docker node inspect --format '${format}' $(docker node ls --quiet)`))
      .split('\n')
      .map((line) => line.trim())
      .sort();
  const shows = (...lines) =>
    eventuallyPasses(async () => expect(await nodes()).toEqual(expect.arrayContaining(lines)), 40_000);
  await shows('h1 r1 ready 192.0.2.1:2377', 'h4 r4 ready');

  await intact.shell('systemctl start starling');
  const token = await first.starling('swarm', 'join-token', '--quiet', 'manager');
  await wiped.shell(
    `TOKEN=${token} FIRST_MANAGER=${first.ip}\n${stepsIn('operations.md', 'Bringing back the other managers')}`,
  );
  await shows('h2 r2 ready 192.0.2.2:2377', 'h3 r3 ready');
  await first.starling('node', 'promote', 'h3');
  await shows('h3 r3 ready 192.0.2.3:2377');
  expect(await nodes()).toHaveLength(4);
  expect(await worker.containers('web')).toEqual(containers);
});
