// Encrypted networks, with no set-up by hand.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { eventually, eventuallyPasses } from '../../support/wait.js';
import { Lab } from '../support/lab.js';
import { leftovers, Networks } from './support.js';

const ENCRYPTED = { driverConfig: { name: 'overlay', options: { encrypted: '' } } };
let lab, net, one, two, vault, services, client, server;
const soon = (assertions) => eventuallyPasses(assertions, 25_000);
const wg = (host, what) => host.exec('ip', 'netns', 'exec', 'starling-tunnel', 'wg', 'show', 'starling-wg', what);
const tunnelParts = async (host) => (await leftovers(host)).filter((line) => /tunnel|wireguard/.test(line));
const reaches = () =>
  soon(async () => expect(await client.client.one('get', 'server')).toMatchObject({ task: 'server.1' }));

beforeAll(async () => {
  lab = await Lab.up(2);
  [one, two] = lab.hosts;
  // As on a host that has opened only the documented ports.
  for (const host of lab.hosts)
    await host.exec('iptables', ...'-A INPUT -i eth0 -p udp ! --dport 4789 -j DROP'.split(' '));
  await lab.formCluster({ managers: 1, workers: 1 });
  net = await Networks.on(lab.hosts);
});
afterAll(() => lab?.down());

test('a capture shows no plain byte of an encrypted network, and does of another', async () => {
  expect(await tunnelParts(one)).toEqual([]);
  vault = await net.network('vault', ENCRYPTED);
  const networks = [vault, await net.network('open')];
  services = [await net.service('client', { on: one, networks }), await net.service('server', { on: two, networks })];
  [[client], [server]] = await Promise.all(services.map((service) => net.running(service)));
  await reaches();

  const file = join(one.dir, 'capture');
  const [program, ...args] = await one.enter();
  const script = `tcpdump -Z root --immediate-mode -U -i eth0 -w ${file} udp & read _; kill $!; wait`;
  const capture = spawn(program, [...args, 'sh', '-c', script]);
  await once(capture.stderr, 'data');
  for (const [network, text] of Object.entries({ vault: 'for your eyes only', open: 'for all to see' })) {
    const talk = client.client.begin(['chatter', server.ips[network][0], 81, text, 2000]);
    await talk.next();
    await talk.end();
  }
  await eventually(() => readFileSync(file).includes('for all to see'));
  capture.stdin.end();
  await once(capture, 'exit');
  expect(readFileSync(file).includes('your eyes')).toBe(false);
  expect(await one.docker('exec', client.containerId, 'ip', 'link')).toContain('mtu 1370');
  expect(await one.exec('nstat', '-asz', 'IpFragCreates')).toMatch(/IpFragCreates\s+0 /);
  expect(await client.client.one('udp', server.ips.vault[0], 7, 5000)).toMatchObject({ size: 5000 });
});

test('keys rotate under an open connection, outlast swarmd, and are on no disk', async () => {
  const talk = client.client.begin(['chatter', 'server', 81, 'hello', 100]);
  await talk.next();
  const first = await wg(two, 'private-key');
  await two.swarmd.stop();
  await two.swarmd.start('--data-path-key-lifetime', '5s');
  expect(await wg(two, 'private-key')).toBe(first);
  await eventually(() => two.swarmd.log().includes("rotated the tunnel's key"), 30_000);
  const second = await wg(two, 'private-key');
  expect(second).not.toBe(first);
  const [result] = await talk.end();
  console.log('across a rotation:', result);
  expect(result.rounds).toBeGreaterThan(1);
  const found = await two.tryExec(
    'grep',
    '-rlF',
    '-D',
    'skip',
    '-e',
    first,
    '-e',
    second,
    two.swarmd.stateDir,
    two.swarmd.logFile,
    '/run/starling-network',
    one.swarmd.stateDir,
  );
  expect(found.stdout).toBe('');
});

test('the tunnel comes back after its program or its rules have gone', async () => {
  await one.tryExec('sh', '-c', 'kill -KILL $(pgrep -x wireguard-go)');
  await reaches();
  await one.exec('nft', 'delete table inet starling');
  await reaches();
});

test('it goes with the last encrypted network', async () => {
  await net.remove(...services);
  for (const host of lab.hosts) await soon(async () => expect(await tunnelParts(host)).toEqual([]));
});
