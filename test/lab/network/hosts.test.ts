// What the data plane makes on a host, and takes away again. Set CHURN_ROUNDS for a longer run.
import { existsSync, mkdirSync, readFileSync, realpathSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { addressUseOf, WITH_ADDRESS_USE } from '../../../src/model/address-use.js';
import { eventually, eventuallyPasses } from '../../support/wait.js';
import { Lab } from '../support/lab.js';
import { IDLE, shell } from '../support/services.js';
import { leftovers, Networks } from './support.js';

const ROUNDS = Number(process.env.CHURN_ROUNDS ?? 12);
const AT_ONCE = 4;
const LEADER_CHANGES = Math.max(2, ROUNDS / 40);
const DATA_PATH_PORT = 7789;
let lab, net;

beforeAll(async () => {
  lab = await Lab.up(3);
  for (const [i, host] of lab.hosts.entries()) {
    await host.exec('ip', 'address', 'add', `198.51.100.${i + 1}/24`, 'dev', 'eth0');
    await host.exec('ip', 'link', 'set', 'eth0', 'mtu', '1400');
    host.swarmd.args.push('--data-path-addr', `198.51.100.${i + 1}`);
  }
  lab.hosts[0].swarmd.args.push('--data-path-port', `${DATA_PATH_PORT}`);
  await lab.formCluster();
  net = await Networks.on(lab.hosts);
});

afterAll(() => lab?.down());

/** A call may be cut off by a change of leader, before or after it has taken effect. */
async function surely(call, alreadyDone) {
  await eventuallyPasses(() => call().catch((error) => expect(error.message).toMatch(alreadyDone)));
}

/** A managed plugin that accepts every call, and writes each one's body into a folder. */
async function installPlugin(host, scope, calls) {
  const script = `http.createServer(async (request, response) => {
    const body = await require('stream/consumers').text(request);
    fs.writeFileSync('/calls/${scope}.' + request.url.slice(1), body);
    response.end(JSON.stringify({ Scope: '${scope}', DisableGatewayService: true }));
  }).listen('/run/docker/plugins/driver.sock')`;
  const folder = join(host.dir, `plugin-${scope}`);
  mkdirSync(join(folder, 'rootfs'), { recursive: true });
  const mounts = Object.entries({ '/node': process.execPath, '/calls': calls, '/lib': '/lib', '/lib64': '/lib64' })
    .filter(([, source]) => existsSync(source))
    .map(([destination, source]) => ({ source: realpathSync(source), destination, type: 'bind', options: ['rbind'] }));
  const types = ['docker.networkdriver/1.0'];
  const config = { entrypoint: ['/node', '-e', script], interface: { socket: 'driver.sock', types }, mounts };
  writeFileSync(join(folder, 'config.json'), JSON.stringify(config));
  writeFileSync(join(folder, 'rootfs', scope), '');
  await host.docker('plugin', 'create', `${scope}-driver`, folder);
  await host.docker('plugin', 'enable', `${scope}-driver`);
}

const named = (list, name) => list.find(({ spec }) => spec.annotations.name === name);

async function round(n) {
  const name = `round${n}`;
  await surely(() => net.network(name, { attachable: n % 2 === 0 }), /already exists/);
  const network = await eventually(async () => named((await net.control.listNetworks({})).networks, name));
  const options = { networks: [network], ports: [[0, 80, n % 2]], container: shell() };
  await surely(() => net.service(name, options), /already exists/);
  const service = await eventually(async () => named((await net.control.listServices({})).services, name));
  // Every third is removed while it is still being set up.
  if (n % 3 !== 0) await eventually(() => net.running(service));
  await surely(() => net.remove(service), /not found/);
  await surely(() => net.control.removeNetwork({ networkId: network.id, name: '' }), /not found/);
}

test('overlay traffic takes the chosen address and port, and fits the MTU of their interface', async () => {
  const network = await net.network('chosen', {
    ipam: { configs: [{ subnet: '10.8.0.0/24', range: '10.8.0.0/30' }, { subnet: '10.9.0.0/24' }] },
  });
  const container = shell(`echo hello >/tmp/index.html; httpd -h /tmp; ${IDLE}`);
  const service = await net.service('pair', { replicas: 2, networks: [network], container });
  const [a, b] = await net.running(service);
  expect([a, b].map(({ ips }) => ips.chosen[0].slice(0, 4)).sort()).toEqual(['10.8', '10.9']);
  expect(
    await a.client.exec('sh', '-c', `wget -qO- ${b.ips.chosen[0]}; wget -qO- pair; cat /sys/class/net/eth0/mtu`),
  ).toBe('hello\nhello\n1350');
  const flows = await b.host.exec('conntrack', '-L', '-p', 'udp', '--dport', `${DATA_PATH_PORT}`);
  expect(flows).toContain(`src=198.51.100.${lab.hosts.indexOf(a.host) + 1} `);
  await net.remove(service);
  await net.control.removeNetwork({ networkId: network.id, name: '' });
});

test('rounds of services and networks, with changes of leader, leave nothing behind', {
  timeout: 240_000 + ROUNDS * 3000,
}, async () => {
  let begun = 0;
  const rounds = Array.from({ length: AT_ONCE }, async () => {
    while (begun < ROUNDS) await round(begun++);
  });
  for (let change = 1; change <= LEADER_CHANGES; change++) {
    await Promise.race([
      eventually(() => begun >= (change * ROUNDS) / (LEADER_CHANGES + 1), 600_000),
      Promise.all(rounds),
    ]);
    const { swarmd } = await lab.leader();
    await swarmd.stop(change % 2 ? 'SIGKILL' : 'SIGTERM');
    await swarmd.start();
  }
  await Promise.all(rounds);
  await eventuallyPasses(async () => {
    for (const host of lab.hosts) {
      const nameServer = [expect.stringMatching(/^\d+ starling-dns$/), 'dns.log', 'dns.sock', 'dns.sock.pid'];
      expect(await leftovers(host)).toEqual(nameServer);
      // Beside its output it has two sockets, both for swarmd. Any other would keep a namespace alive.
      const files = await host.exec('sh', '-c', 'ls -l /proc/$(pgrep -x starling-dns)/fd');
      expect(files.match(/(?<! 1) -> socket:/g)).toHaveLength(2);
    }
    const { networks } = await net.control.listNetworks({ appdata: WITH_ADDRESS_USE });
    // The subnet's own two addresses, the gateway, and the three nodes.
    expect(networks.flatMap(addressUseOf)).toEqual([{ subnet: '10.0.0.0/24', used: 6, free: 250 }]);
    expect((await net.control.listTasks({})).tasks).toEqual([]);
  });
  const [, , last] = lab.hosts;
  await last.swarmd.stop();
  await eventuallyPasses(async () => expect(await leftovers(last)).toEqual([]));
  await last.swarmd.start();
});

test("a network plugin gets its tasks and their options, and one of global scope is named in the task's status", async () => {
  const host = lab.hosts[1];
  const calls = join(host.dir, 'calls');
  mkdirSync(calls);
  await Promise.all(['local', 'global'].map((scope) => installPlugin(host, scope, calls)));
  const create = (scope) =>
    eventually(() => net.network(`${scope}net`, { driverConfig: { name: `${scope}-driver`, options: { vlan: '7' } } }));
  const [local, global] = [await create('local'), await create('global')];
  const networks = [{ target: local.id, driverAttachmentOpts: { speed: 'fast' } }];
  const service = await net.service('plugged', { networks, container: shell() });
  const refused = await net.service('refused', { networks: [global], container: shell() });
  expect((await net.running(service))[0].host).toBe(host);
  const body = (method) => JSON.parse(readFileSync(join(calls, `local.NetworkDriver.${method}`), 'utf8'));
  expect(body('CreateNetwork').Options['com.docker.network.generic']).toEqual({ vlan: '7' });
  expect(body('CreateEndpoint').Options).toMatchObject({ speed: 'fast' });
  expect(await net.complaint(refused)).toContain('cannot create network globalnet with driver global-driver');
  await net.remove(service, refused);
  await eventually(() => body('DeleteNetwork'));
});

test('a host that lacks a tool names it, and still runs tasks that need no network', async () => {
  const host = lab.hosts[2];
  await host.swarmd.stop();
  await host.exec('sh', '-c', 'mount --bind /dev/null "$(command -v conntrack)"');
  await host.swarmd.start();
  await eventuallyPasses(async () => expect(JSON.stringify(await net.control.listNodes({}))).toContain('conntrack'));
  const [published, plain] = await Promise.all([
    net.service('published', { on: host, ports: [[8080, 80]], container: shell() }),
    net.service('plain', { on: host, container: shell() }),
  ]);
  expect(await net.complaint(published)).toContain('install conntrack (package conntrack)');
  expect(await net.running(plain)).toHaveLength(1);
});

test('leaving the cluster removes all that was made, and plain containers run on', async () => {
  const host = lab.hosts[1];
  const network = await net.network('open', { attachable: true });
  const service = await net.service('leaver', {
    on: host,
    networks: [network],
    ports: [[8000, 80]],
    container: shell(),
  });
  await net.running(service);
  await host.docker('run', '--detach', '--name', 'guest', '--network', 'open', net.image, 'sleep', '3600');
  expect(await leftovers(host)).toEqual(
    expect.arrayContaining(['starling0', 'table inet starling', 'open', 'dns.sock']),
  );
  await host.starling('swarm', 'leave', '--force');
  await eventuallyPasses(async () => expect(await leftovers(host)).toEqual([]), 20_000);
  expect(await host.docker('ps', '--format', '{{.Names}}')).toBe('guest');
  await net.remove(service);
});
