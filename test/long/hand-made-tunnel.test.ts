// A WireGuard tunnel that the user has set up as the data path.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { keyPair } from '../../src/agent/network/kernel/wireguard.js';
import { leftovers, Networks } from '../lab/network/support.js';
import { Lab } from '../lab/support/lab.js';
import { eventuallyPasses } from '../support/wait.js';

let lab, net, one, two;
const soon = (assertions) => eventuallyPasses(assertions, 20_000);

beforeAll(async () => {
  lab = await Lab.up(2);
  [one, two] = lab.hosts;
  const keys = [keyPair(), keyPair()];
  for (const [i, host] of [one, two].entries()) {
    const peer = `peer ${keys[1 - i].key} endpoint 192.0.2.${2 - i}:51820 allowed-ips 10.200.0.${2 - i}`;
    const script = `wireguard-go wg0; echo ${keys[i].secret} | wg set wg0 private-key /dev/stdin listen-port 51820 ${peer}
      ip address add 10.200.0.${i + 1}/24 dev wg0; ip link set wg0 up`;
    await host.exec('sh', '-ec', script);
    host.swarmd.args.push('--data-path-addr', `10.200.0.${i + 1}`);
  }
  await lab.formCluster({ managers: 1, workers: 1 });
  net = await Networks.on([one, two]);
});
afterAll(() => lab?.down());

test('an encrypted network uses a hand-made tunnel, and no other is set up', async () => {
  const networks = [await net.network('vault', { driverConfig: { name: 'overlay', options: { encrypted: '' } } })];
  const services = [
    await net.service('client', { on: one, networks }),
    await net.service('server', { on: two, networks }),
  ];
  const [[{ client }]] = await Promise.all(services.map((service) => net.running(service)));
  await soon(async () => expect(await client.one('get', 'server')).toMatchObject({ task: 'server.1' }));
  expect(await leftovers(one)).not.toContain('starling-tunnel');
  await net.remove(...services);
});
