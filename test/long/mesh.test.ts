// What the routing mesh takes on a host, what it leaves alone, and whom it serves.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { Client, leftovers, Networks, TCP, UDP } from '../lab/network/support.js';
import { Lab } from '../lab/support/lab.js';
import { eventuallyPasses } from '../support/wait.js';

let lab, net, entry, home, outsider, outside, web, task;
const soon = (assertions) => eventuallyPasses(assertions, 25_000);
const v6 = ({ name }) => `2001:db8::${name.slice(1)}`;

beforeAll(async () => {
  lab = await Lab.up(3);
  [entry, home, outsider] = lab.hosts;
  for (const host of lab.hosts) await host.exec('ip', 'address', 'add', `${v6(host)}/64`, 'dev', 'eth0', 'nodad');
  await lab.formCluster({ managers: 1, workers: 1 });
  net = await Networks.on([entry, home]);
  outside = await Client.on(outsider);
  const ports = [
    [8080, 80, TCP],
    [53, 80, TCP],
    [7007, 7, UDP],
  ];
  web = await net.service('web', { on: home, networks: [await net.network('back')], ports });
  [task] = await net.running(web);
  await soon(async () => expect(await outside.one('get', entry.ip, 8080)).toMatchObject({ task: 'web.1' }));
});
afterAll(() => lab?.down());

test("the cluster's own ports cannot be published", async () => {
  await expect(net.service('a', { ports: [[2377, 80]] })).rejects.toThrow('port 2377/tcp cannot be published');
  await expect(net.service('b', { ports: [[4789, 7, UDP]] })).rejects.toThrow('port 4789/udp cannot be published');
});

test('of loopback it takes only 127.0.0.1', async () => {
  const local = await Client.on(entry);
  const resolver = local.begin(['occupy', 53, '127.0.0.53']);
  await resolver.next();
  const answers = await local.ask(['get', '127.0.0.53', 53], ['get', '127.0.0.1', 53], ['get', '127.0.0.2', 53]);
  await resolver.end();
  expect(answers).toMatchObject([{ task: 'the host' }, { task: 'web.1' }, { error: 'ECONNREFUSED' }]);
});

test('no client is lost for what its address looks like', async () => {
  const [own] = task.ips.ingress;
  const [back] = task.ips.back;
  const bridged = (await task.client.one('interfaces')).eth2?.[0].address ?? '172.18.0.2';
  const kept = ['10.0.0.1', '10.0.0.2', '10.0.0.77', back.replace(/\d+$/, '77'), '169.254.7.7'];
  for (const address of [...kept, own, back, bridged, '172.18.0.77', '10.0.0.255', '10.0.0.0']) {
    await outsider.exec('ip', 'address', 'replace', `${address}/32`, 'dev', 'eth0');
    for (const host of [entry, home]) {
      await host.exec('ip', 'route', 'replace', address, 'via', outsider.ip);
      const answers = await outside.ask(
        ['get', host.ip, 8080, { localAddress: address }],
        ['udp', host.ip, 7007, 1, address],
      );
      const tcp = kept.includes(address) ? { client: address } : { task: 'web.1' };
      expect.soft(answers, `${address} through ${host.name}`).toMatchObject([tcp, { task: 'web.1' }]);
      await host.exec('ip', 'route', 'del', address, 'via', outsider.ip);
    }
    await outsider.exec('ip', 'address', 'del', `${address}/32`, 'dev', 'eth0');
  }
});

test('it answers on IPv6, also to link-local clients and while swarmd is away', async () => {
  const linkLocal = /fe80::[\da-f:]+/.exec(await entry.exec('ip', '-6', 'address', 'show', 'eth0'))[0];
  const calls = [
    ['get', v6(entry), 8080],
    ['get', v6(home), 8080],
    ['udp', v6(entry), 7007, 1200],
    ['get', `${linkLocal}%eth0`, 8080],
  ];
  const served = () =>
    soon(async () => expect(await outside.ask(...calls)).toMatchObject(calls.map(() => ({ task: 'web.1' }))));
  await served();
  await entry.exec('sh', '-c', 'kill -KILL $(pgrep -x starling-relay)');
  await served();
  await home.swarmd.stop();
  await served();
  await home.swarmd.start();
});

test("a port stays with the host's own program, and explain and doctor name it", async () => {
  const program = (await Client.on(entry)).begin(['occupy', 8080, '::']);
  await program.next();
  const answers = () => outside.ask(['get', entry.ip, 8080], ['get', v6(entry), 8080], ['get', home.ip, 8080]);
  const reach = (...tasks) => soon(async () => expect((await answers()).map(({ task }) => task)).toEqual(tasks));
  await reach('the host', 'the host', 'web.1');
  const clash = /port 8080\/tcp is held by \S+ on h1, so/;
  await soon(async () => expect((await entry.swarmd.tryCtl('service', 'explain', 'web')).stdout).toMatch(clash));
  expect((await entry.swarmd.tryCtl('doctor')).stdout.replace(/\s+/g, ' ')).toMatch(clash);
  await program.end();
});

test('nothing is left once nothing is published', async () => {
  await net.remove(web);
  for (const host of [entry, home]) {
    await soon(async () => expect((await leftovers(host)).filter((line) => /relay|starling0/.test(line))).toEqual([]));
  }
});
