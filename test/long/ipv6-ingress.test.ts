// An ingress network with IPv6.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { Client, Networks, TCP, UDP } from '../lab/network/support.js';
import { Lab } from '../lab/support/lab.js';
import { eventuallyPasses } from '../support/wait.js';

let lab, net, one, two, outsider;
const soon = (assertions) => eventuallyPasses(assertions, 20_000);
const v6 = ({ name }) => `2001:db8::${name.slice(1)}`;

beforeAll(async () => {
  lab = await Lab.up(3);
  [one, two, outsider] = lab.hosts;
  for (const host of lab.hosts) await host.exec('ip', 'address', 'add', `${v6(host)}/64`, 'dev', 'eth0', 'nodad');
  for (const host of [one, two]) {
    await host.exec('sh', '-ec', 'sysctl net.ipv6.conf.all.forwarding=1; ip6tables -P FORWARD DROP');
  }
  await lab.formCluster({ managers: 1, workers: 1 });
  net = await Networks.on([one, two]);
});
afterAll(() => lab?.down());

test("a task with an IPv6 address sees an IPv6 client's own", async () => {
  await net.control.removeNetwork({ networkId: '', name: 'ingress' });
  await soon(() => net.network('ingress', { ingress: true, ipv6Enabled: true }));
  const ports = [
    [8080, 80, TCP],
    [7007, 7, UDP],
  ];
  await net.running(await net.service('web', { on: two, ports, container: { env: ['UDP=udp6'] } }));
  const outside = await Client.on(outsider);
  const served = async () => {
    for (const host of [one, two]) {
      const answers = await outside.ask(['get', v6(host), 8080], ['udp', v6(host), 7007], ['get', host.ip, 8080]);
      expect(answers, host.name).toMatchObject([v6(outsider), v6(outsider), outsider.ip].map((client) => ({ client })));
    }
  };
  await soon(served);
  // A restarted swarmd reads the routes that are there, and must take them for its own.
  await two.swarmd.stop();
  await two.swarmd.start();
  await net.running(await net.service('other', { on: two, ports: [[8081, 80]] }));
  await soon(served);
  expect(two.swarmd.log()).not.toMatch(/cannot set/);
});
