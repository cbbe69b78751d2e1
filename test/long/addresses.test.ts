// Hosts whose addresses change. Each gap is printed: from the change until every host reaches every task again.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { DATA_PATH_LABELS } from '../../src/model/networks.js';
import { Client, Networks } from '../lab/network/support.js';
import { Lab } from '../lab/support/lab.js';
import { eventually, eventuallyPasses } from '../support/wait.js';

let lab, net, tasks, services;
const soon = (assertions) => eventuallyPasses(assertions, 40_000);

beforeAll(async () => {
  lab = await Lab.up(4);
  const [founder, ...others] = lab.hosts;
  for (const { swarmd } of lab.hosts) swarmd.address = '0.0.0.0:2377';
  await founder.swarmd.spawn('--standby');
  await eventually(() => founder.starling('version'));
  await founder.starling('swarm', 'init');
  const { manager, worker } = await founder.swarmd.tokens();
  await Promise.all(
    others.map(({ swarmd }, i) =>
      swarmd.start('--join-addr', `${founder.ip}:2377`, '--join-token', i < 2 ? manager : worker),
    ),
  );
  await founder.swarmd.nodesReady(4);
  net = await Networks.on(lab.hosts);
  const networks = [
    await net.network('open'),
    await net.network('vault', { driverConfig: { name: 'overlay', options: { encrypted: '' } } }),
  ];
  services = await Promise.all(
    lab.hosts.map((on, i) => net.service(on.name, { on, networks, ports: [[8000 + i, 80]] })),
  );
  await allReachable();
});
afterAll(() => lab?.down());

/** One wget for each pair, on each network and through the mesh. */
async function allReachable(fresh = true) {
  if (fresh) tasks = (await Promise.all(services.map((service) => eventually(() => net.running(service))))).flat();
  const urls = tasks.flatMap(({ ips }) => [ips.open[0], ips.vault[0]]);
  await Promise.all(
    tasks.map(({ host, containerId }) => {
      const all = [...urls, ...tasks.map((_, i) => `${host.ip}:${8000 + i}`)];
      const script = `for url in ${all.join(' ')}; do (timeout 1 wget -qO /dev/null $url || echo $url) & done; wait`;
      return soon(async () => expect(await host.docker('exec', containerId, 'sh', '-c', script), host.name).toBe(''));
    }),
  );
}

async function renumber(host) {
  const [old, ip] = [host.ip, host.ip.replace(/\d+$/, (n) => Number(n) + 10)];
  await host.exec('sh', '-ec', `ip address flush dev eth0 scope global; ip address add ${ip}/24 dev eth0`);
  host.ip = ip;
  return old;
}

const nodeOf = async ({ name }) =>
  (await net.control.listNodes({})).nodes.find((node) => node.description.hostname === name);
const listed = (host) =>
  soon(async () =>
    expect((await nodeOf(host)).managerStatus).toMatchObject({ addr: `${host.ip}:2377`, reachability: 2 }),
  );

test.each([
  ['a worker', 3],
  ['a manager', 2],
  ['the founder, which leads', 0],
])('the overlays follow %s while it runs', async (who, index) => {
  const host = lab.hosts[index];
  const began = Date.now();
  await renumber(host);
  await allReachable(false);
  console.log(`${who}: ${Date.now() - began} ms`);
  if (index < 3) await listed(host);
  expect(await host.containers()).toEqual([tasks[index].containerId]);
});

test.each([
  ['a worker', 3],
  ['the founder', 0],
])('the overlays follow %s across a reboot', async (_, index) => {
  const host = lab.hosts[index];
  await host.crash();
  await host.boot();
  await renumber(host);
  await host.swarmd.start();
  await eventually(async () => (await host.containers()).length === 1);
  await eventually(async () => (await net.running(services[index]))[0].id !== tasks[index].id);
  await allReachable();
  if (index < 3) await listed(host);
});

test('a node that loses an address given by a flag says so, and takes no overlay task until it is back', async () => {
  const host = lab.hosts[3];
  await host.swarmd.stop();
  await host.swarmd.start('--data-path-addr', host.ip);
  const given = await renumber(host);
  await soon(async () =>
    expect((await nodeOf(host)).description.engine.labels[DATA_PATH_LABELS.lost]).toContain(given),
  );
  await host.swarmd.stop();
  await host.exec('ip', 'route', 'add', 'default', 'via', lab.hosts[1].ip);
  await host.swarmd.start('--data-path-addr', given);
  const late = await net.service('late', { on: host, ports: [[9000, 80]] });
  expect(await net.complaint(late)).toContain(`${given} was given as this node's address, and is no longer on eth0`);
  await host.exec('ip', 'address', 'add', `${given}/24`, 'dev', 'eth0');
  await net.running(late);
  const client = await Client.on(lab.hosts[1]);
  await soon(async () => expect(await client.one('get', '127.0.0.1', 9000)).toMatchObject({ task: 'late.1' }));
  await allReachable(false);
});
