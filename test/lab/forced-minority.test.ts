// A manager that is only cut off is given --force-new-cluster. Both sides take writes, and the link heals.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { certificatesOf } from '../support/lifecycle.js';
import { eventually, eventuallyPasses } from '../support/wait.js';
import { Lab } from './support/lab.js';
import { IDLE } from './support/services.js';

/** Its registry is a closed port of each host, so that no pull leaves the lab. */
const IMAGE = '127.0.0.1:5999/busybox';
let lab, forced, majority, workers, containers;

const namesOn = async (host) => (await host.starling('service', 'ls', '--format', '{{.Name}}')).split('\n').sort();
const createOn = (host, name) =>
  host.starling(
    ...`service create --detach --no-resolve-image --mode global --name ${name} ${IMAGE} sh -c`.split(' '),
    IDLE,
  );
const running = () => Promise.all([...majority, ...workers].map((host) => host.containers()));
const eachRuns = (count) =>
  eventually(async () => (await running()).every(({ length }) => length === count) && running());

async function majorityServes(...names) {
  for (const host of majority) await eventuallyPasses(async () => expect(await namesOn(host)).toEqual(names));
}

beforeAll(async () => {
  lab = await Lab.up(5);
  await Promise.all(lab.hosts.map((host) => host.docker('tag', 'busybox', IMAGE)));
  await lab.formCluster({ managers: 3, workers: 2 });
  forced = await lab.leader();
  majority = lab.hosts.slice(0, 3).filter((host) => host !== forced);
  workers = lab.hosts.slice(3);
  await createOn(forced, 'old');
  await eachRuns(1);
});
afterAll(() => lab?.down());

test('the majority keeps its quorum and its newer writes', async () => {
  await forced.cut();
  await forced.starling('swarm', 'init', '--force-new-cluster', '--advertise-addr', forced.ip);
  await createOn(forced, 'minority');
  await majorityServes('old');
  await createOn(majority[0], 'newer');
  containers = await eachRuns(2);
  await forced.heal();
  await eventually(() => majority.every(({ swarmd }) => swarmd.log().includes('has left for a cluster of its own')));
  await majorityServes('newer', 'old');
  expect(await namesOn(forced)).toEqual(['minority', 'old']);
  expect(await running()).toEqual(containers);
});

test('no node dials the forced manager, even while the majority is down, so its demotions reach nobody', async () => {
  const others = [...majority, ...workers];
  for (const { swarmd } of others) {
    await eventuallyPasses(async () =>
      expect((await swarmd.state()).managers.map(({ addr }) => addr).sort()).toEqual(
        majority.map((host) => host.swarmd.address),
      ),
    );
  }
  await eventually(() => forced.starling('node', 'demote', ...majority.map(({ name }) => name)));
  const logged = others.map(({ swarmd }) => swarmd.log().length);
  const logOf = (host) => host.swarmd.log().slice(logged[others.indexOf(host)]);
  await Promise.all(majority.map(({ swarmd }) => swarmd.stop('SIGKILL')));
  await eventually(() => workers.every((host) => logOf(host).split('no session with a manager').length > 2));
  await Promise.all(majority.map(({ swarmd }) => swarmd.start()));
  await majorityServes('newer', 'old');
  await createOn(majority[1], 'newest');
  expect(await eachRuns(3)).toEqual(containers.map((ids) => expect.arrayContaining(ids)));
  for (const host of others)
    expect(
      logOf(host)
        .split('\n')
        .filter((line) => line.includes('session established') && line.includes(forced.ip)),
    ).toEqual([]);
  expect(majority.map(({ swarmd }) => certificatesOf(swarmd).role)).toEqual(['swarm-manager', 'swarm-manager']);
});
