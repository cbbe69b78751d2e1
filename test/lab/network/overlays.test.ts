import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { decode, encode } from 'dns-packet';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { addressUseOf, WITH_ADDRESS_USE } from '../../../src/model/address-use.js';
import { eventually, eventuallyPasses } from '../../support/wait.js';
import { Lab } from '../support/lab.js';
import { shell } from '../support/services.js';
import { Client, HEALTHY_ONCE_LISTENING, Networks, TCP, UDP, vipsOf, WITH_NODE } from './support.js';

const WEB_TASKS = ['web.1', 'web.2', 'web.3'];
const WAIT_MS = 20_000;
let lab, h1, h2, h3, h4, net, outside;
let front, back, closed, web, db, lone, webs, dbTask, loneTask;

const passes = (assertions) => eventuallyPasses(assertions, WAIT_MS);

beforeAll(async () => {
  lab = await Lab.up(4);
  [h1, h2, h3, h4] = lab.hosts;
  await h4.stopEngine();
  for (const host of [h1, h2, h3]) {
    await host.exec('sh', '-c', 'iptables -P FORWARD DROP; sysctl -qw net.ipv4.conf.all.rp_filter=1');
    writeFileSync(join(host.dir, 'resolv.conf'), `nameserver ${h4.ip}\noptions ndots:2\n`);
  }
  await lab.formCluster({ managers: 2, workers: 1 });
  net = await Networks.on([h1, h2, h3]);
  outside = await Client.on(h4);
  front = await net.network('front', { attachable: true });
  back = await net.network('back', { ipv6Enabled: true });
  closed = await net.network('closed', { internal: true });
  const ports = [
    [8080, 80, TCP],
    [8081, 81, TCP],
    [8007, 7, UDP],
  ];
  web = await net.service('web', {
    replicas: 3,
    networks: [{ target: front.id, aliases: ['www'] }, back],
    ports,
    container: { healthcheck: HEALTHY_ONCE_LISTENING, hostname: 'host-{{.Task.Slot}}' },
    update: { order: 1, parallelism: 2, monitor: { nanos: 1e6 } },
  });
  db = await net.service('db', { on: h2, networks: [back], mode: 1, ports: [[9090, 80, TCP, 1]] });
  lone = await net.service('lone', { on: h3, networks: [closed] });
  [webs, [dbTask], [loneTask]] = await Promise.all([web, db, lone].map((service) => net.running(service)));
  expect(new Set(webs.map(({ host }) => host)).size).toBe(3);
  await passes(async () => expect(await dbTask.client.one('tasks', 'web')).toEqual(WEB_TASKS));
});

afterAll(() => lab?.down());

describe('overlays', () => {
  test('tasks reach each other across hosts, over IPv4 and IPv6, from their own addresses', async () => {
    const calls = webs.flatMap(({ ips }) => ips.back.map((ip) => ['get', ip]));
    expect(await dbTask.client.ask(...calls)).toMatchObject(
      WEB_TASKS.flatMap((task) => dbTask.ips.back.map((client) => ({ task, client }))),
    );
    expect(calls).toHaveLength(6);
  });

  test("the MTU is the data path's less the header", async () => {
    expect(await loneTask.client.exec('cat', '/sys/class/net/eth0/mtu')).toBe('1450');
    const remote = webs.find(({ host }) => host !== h2);
    expect(await dbTask.client.one('udp', remote.ips.back[0], 7, 9000)).toMatchObject({ size: 9000 });
  });

  test('other networks are out of reach, and an internal one has no way out', async () => {
    const quickly = (ip, port) => ['get', ip, port, { timeout: 500 }];
    const [fromBack, fromClosed] = await Promise.all([
      dbTask.client.ask(quickly(webs[0].ips.front[0], 80), quickly(webs[0].ips.ingress[0], 80), ['get', h1.ip, 8080]),
      loneTask.client.ask(quickly(dbTask.ips.back[0], 80), quickly(h1.ip, 8080)),
    ]);
    expect(fromBack).toMatchObject([{ error: expect.any(String) }, { error: expect.any(String) }, { client: h2.ip }]);
    expect(fromClosed).toEqual([{ error: 'ENETUNREACH' }, { error: 'ENETUNREACH' }]);
    expect(await webs[0].client.one(...quickly(webs[1].ips.ingress[0], 80))).toHaveProperty('error');
  });

  test('VXLAN packets of a stranger are dropped, and those of a node are not', async () => {
    const vxlanId = Number(closed.driverState.options['com.docker.network.driver.overlay.vxlanid_list']);
    const received = () =>
      h3.exec('ip', 'netns', 'exec', `starling-${closed.id}`, 'cat', '/sys/class/net/vxlan0/statistics/rx_packets');
    const packet = `08000000${vxlanId.toString(16).padStart(6, '0')}00ffffffffffff0200000000010800${'00'.repeat(46)}`;
    const send = `const s = dgram.createSocket('udp4'); s.send(Buffer.from('${packet}', 'hex'), 4789, '${h3.ip}', () => s.close())`;
    const before = Number(await received());
    await h4.exec(process.execPath, '-e', send);
    await dbTask.client.exec('/node', '-e', send);
    await h1.exec(process.execPath, '-e', send);
    await passes(async () => expect(Number(await received())).toBe(before + 1));
  });

  test('services run on the host network and on node-local ones', async () => {
    const { networks } = await net.control.listNetworks({});
    const local = await net.network('local', {
      driverConfig: { name: 'bridge' },
      ipam: { configs: [{ subnet: '172.29.0.0/24' }] },
    });
    const host = networks.find(({ spec }) => spec.annotations.name === 'host');
    const services = await Promise.all(
      [host, local].map((network, i) => net.service(`local${i}`, { on: h1, networks: [network], container: shell() })),
    );
    const [[onHost], [onBridge]] = await Promise.all(services.map((service) => net.running(service)));
    expect(await onHost.client.exec('ip', 'address')).toContain(`${h1.ip}/24`);
    expect(await onBridge.client.exec('ip', 'address')).toContain('172.29.0.2/24');
    await net.remove(...services);
    await net.control.removeNetwork({ networkId: local.id, name: '' });
  });
});

describe('names', () => {
  const addresses = (network, family = 0) => webs.map(({ ips }) => ips[network][family]).sort();

  test('services, aliases, tasks and addresses resolve, in any letter case', async () => {
    const remote = webs.find(({ host }) => host !== webs[0].host);
    const name = `web.${remote.slot}.${remote.id}`;
    const names = ['web', 'WwW', 'web.back', 'Tasks.Web', 'db', name, `host-${remote.slot}`];
    const results = await webs[0].client.ask(
      ...names.map((asked) => ['resolve', asked]),
      ['resolve', 'tasks.web.back', 'AAAA'],
      ['reverse', remote.ips.front[0]],
      ['reverse', remote.ips.back[1]],
    );
    const [own] = remote.ips.front;
    expect(results).toEqual([
      vipsOf(web, front),
      vipsOf(web, front),
      vipsOf(web, back).slice(0, 1),
      addresses('front'),
      dbTask.ips.back.slice(0, 1),
      [own],
      [own],
      addresses('back', 1),
      [`${name}.front`],
      [`${name}.back`],
    ]);
  });

  test('they resolve over TCP too', async () => {
    const query = encode({ type: 'query', id: 7, questions: [{ type: 'A', name: 'tasks.web' }] }).toString('hex');
    const { answers } = decode(Buffer.from(await dbTask.client.one('overTcp', query), 'hex'));
    expect(answers.map(({ data }) => data).sort()).toEqual(addresses('back'));
  });

  test("other names go to the host's resolvers, but not from an internal network", async () => {
    const script = `const p = require('dns-packet'), s = dgram.createSocket('udp4');
      s.on('message', (m, r) => { const q = p.decode(m), { name } = q.questions[0];
        const answers = name === 'example.test' ? [{ type: 'A', name, data: '203.0.113.9' }] : [];
        s.send(p.encode({ ...q, type: 'response', flags: answers.length ? 0 : 1027, answers }), r.port, r.address); });
      s.bind(53)`;
    void h4.tryExec(process.execPath, '-e', script);
    await passes(async () => expect(await dbTask.client.one('resolve', 'example.test')).toEqual(['203.0.113.9']));
    const missing = { error: 'ENOTFOUND' };
    expect(await dbTask.client.ask(['resolve', 'www'], ['resolve', 'lone'])).toEqual([missing, missing]);
    expect(await loneTask.client.ask(['resolve', 'example.test'], ['resolve', 'web'])).toEqual([missing, missing]);
  });

  test('a task with its own servers and ndots still finds services', async () => {
    const dnsConfig = { nameservers: [h4.ip], options: ['ndots:3'] };
    const service = await net.service('picky', { on: h1, networks: [back], container: { ...shell(), dnsConfig } });
    const [{ client }] = await net.running(service);
    expect(await client.ask(['get', 'db'], ['resolve', 'example.test'])).toMatchObject([
      { task: 'db.1' },
      ['203.0.113.9'],
    ]);
    await net.remove(service);
  });
});

describe('attachable networks', () => {
  const used = async () => {
    const { network } = await net.control.getNetwork({ networkId: front.id, name: '', appdata: WITH_ADDRESS_USE });
    return addressUseOf(network)[0].used;
  };

  test('a container joins from a worker, finds services at once, and gives its address back', async () => {
    const before = await used();
    expect(await h3.docker('run', '--rm', '--network', 'front', net.image, 'wget', '-qO-', 'http://web')).toContain(
      'web.',
    );
    await passes(async () => expect(await used()).toBe(before));
    await expect(h3.docker('run', '--rm', '--network', 'back', net.image, 'true')).rejects.toThrow(
      'not manually attachable',
    );
  });

  test('a running container connects and disconnects, and keeps its local names', async () => {
    await h3.docker('network', 'create', 'plain');
    const idle = ['run', '--detach', '--init', '--network', 'plain', ...WITH_NODE];
    await h3.docker(...idle, '--name', 'guest', '--network-alias', 'near', net.image, '/node', '/program.cjs', 'serve');
    const address = front.ipam.configs[0].gateway.replace(/1$/, '200');
    await h3.docker(
      'network',
      'connect',
      '--alias',
      'visitor',
      '--driver-opt',
      `starling.ip=${address}`,
      'front',
      'guest',
    );
    const guest = Client.in(h3, 'guest');
    expect(await guest.ask(['get', 'www'], ['resolve', 'near'])).toMatchObject([
      { version: '1' },
      [expect.any(String)],
    ]);
    const remote = webs.find(({ host }) => host === h1);
    await passes(async () =>
      expect(await remote.client.ask(['resolve', 'guest'], ['get', 'visitor'])).toMatchObject([
        [address],
        { client: remote.ips.front[0] },
      ]),
    );
    await h3.docker('network', 'disconnect', 'front', 'guest');
    expect(await guest.ask(['resolve', 'www'], ['resolve', 'near'])).toMatchObject([
      { error: expect.any(String) },
      [expect.any(String)],
    ]);
    await h3.docker('rm', '--force', 'guest');
  });
});

describe('virtual IPs', () => {
  test('balance TCP and UDP over both families, also from a task to its own service', async () => {
    const [vip4, vip6] = vipsOf(web, back);
    expect(await webs[0].client.ask(['tasks', vip4], ['tasks', vip6], ['udp', 'web', 7])).toMatchObject([
      WEB_TASKS,
      WEB_TASKS,
      { task: expect.stringMatching(/^web/) },
    ]);
  });

  test('only a healthy task gets traffic; a stopping one keeps its connections, and its UDP flows then move', async () => {
    const healthcheck = { ...HEALTHY_ONCE_LISTENING, test: ['CMD-SHELL', 'test -e /tmp/well'] };
    const update = { order: 1, monitor: { nanos: 1e6 } };
    const service = await net.service('slow', { on: h1, networks: [back], container: { healthcheck }, update });
    const cure = async (known = []) => {
      const id = await eventually(async () => (await h1.containers('slow')).find((found) => !known.includes(found)));
      await passes(() => h1.docker('exec', id, 'wget', '-qO-', 'http://127.0.0.1'));
      const before = await dbTask.client.one('get', 'slow');
      await h1.docker('exec', id, 'touch', '/tmp/well');
      return { id, before };
    };
    const first = await cure();
    expect(first.before).toEqual({ error: 'ECONNREFUSED' });
    await passes(async () => expect(await dbTask.client.one('get', 'slow')).toMatchObject({ version: '1' }));
    const held = dbTask.client.begin(['hold', 'slow', 81, 7]);
    await held.next();
    expect(await held.say('udp')).toMatchObject({ version: '1' });
    await net.update(service, (spec) => spec.task.container.env.push('VERSION=2'));
    expect((await cure([first.id])).before).toMatchObject({ version: '1' });
    // It stops listening on SIGTERM, and by then no host may send it anything new.
    await passes(() =>
      expect(h1.docker('exec', first.id, 'wget', '-qO-', 'http://127.0.0.1')).rejects.toThrow('refused'),
    );
    expect(await dbTask.client.one('tasks', 'slow')).toEqual(['slow.1']);
    expect(await held.say('still there')).toBe('still there');
    await held.say('close');
    await passes(async () => expect(await held.say('udp')).toMatchObject({ version: '2' }));
    await held.end();
    await net.remove(service);
  });

  test('an idle connection is remembered for days', async () => {
    const held = dbTask.client.begin(['hold', 'web', 81, 7]);
    await held.next();
    await held.say('hello');
    const flows = await h2.exec(
      'ip',
      'netns',
      'exec',
      `starling-${back.id}`,
      'conntrack',
      '-L',
      '-p',
      'tcp',
      '--dport',
      '81',
      '--state',
      'ESTABLISHED',
    );
    expect(Number(flows.split(/\s+/)[2])).toBeGreaterThan(4 * 86_400);
    await held.end();
  });
});

describe('the routing mesh', () => {
  test('answers on every host, and each task sees the real address of the client', async () => {
    const calls = [h1, h2, h3].flatMap(({ ip }) => [
      ['tasks', ip, 8080],
      ['get', ip, 8080],
      ['udp', ip, 8007, 9000],
    ]);
    const each = [WEB_TASKS, { client: h4.ip }, { client: h4.ip, size: 9000 }];
    expect(await outside.ask(...calls)).toMatchObject([...each, ...each, ...each]);
  });

  test('answers on 127.0.0.1, and to containers', async () => {
    expect(await (await Client.on(h1)).ask(['tasks', '127.0.0.1', 8080], ['tasks', h1.ip, 8080])).toEqual([
      WEB_TASKS,
      WEB_TASKS,
    ]);
    const own = webs[0];
    expect(await own.client.ask(['tasks', own.host.ip, 8080], ['udp', own.host.ip, 8007])).toMatchObject([
      WEB_TASKS,
      { size: expect.any(Number) },
    ]);
  });

  test('one client port reaches one task through three hosts at once, and a label limits the addresses', async () => {
    await h2.exec('ip', 'address', 'add', '192.0.2.102/24', 'dev', 'eth0');
    const labels = { 'starling.publish-address': '192.0.2.0/28' };
    const service = await net.service('single', { on: h3, labels, ports: [[0, 81]] });
    const [{ publishedPort }] = service.endpoint.ports;
    await passes(async () =>
      expect(
        await outside.one('samePort', [h1.ip, h2.ip, h3.ip], publishedPort, 5000 + Math.floor(Math.random() * 9000)),
      ).toEqual(['0', '1', '2']),
    );
    expect(await outside.ask(['get', '192.0.2.102', publishedPort], ['get', '192.0.2.102', 8080])).toMatchObject([
      { error: 'ECONNREFUSED' },
      { client: h4.ip },
    ]);
    await net.remove(service);
  });

  test('a client whose address lies in the ingress subnet is answered', async () => {
    await h4.exec('ip', 'address', 'add', '10.0.0.1/32', 'dev', 'eth0');
    await h1.exec('ip', 'route', 'add', '10.0.0.1', 'via', h4.ip);
    const calls = Array.from({ length: 12 }, () => ['get', h1.ip, 8080, { localAddress: '10.0.0.1' }]);
    expect(await outside.ask(...calls)).toMatchObject(calls.map(() => ({ client: '10.0.0.1' })));
  });

  test('a host-mode port answers only on its host', async () => {
    expect(await outside.ask(['get', h2.ip, 9090], ['get', h1.ip, 9090])).toMatchObject([
      { task: 'db.1', client: h4.ip },
      { error: 'ECONNREFUSED' },
    ]);
  });

  test('a start-first update under steady requests loses none', async () => {
    const steady = outside.begin(['steady', [h1.ip, h2.ip, h3.ip], 8080]);
    await steady.next();
    await net.update(web, (spec) => spec.task.container.env.push('VERSION=2'));
    await eventually(async () => {
      const running = (await net.tasks(web)).filter(({ status }) => status.state <= 512);
      return running.every(({ spec, status }) => spec.container.env.includes('VERSION=2') && status.state === 512);
    });
    const [{ failures, versions }] = await steady.end();
    expect(failures).toEqual([]);
    expect(Object.keys(versions)).toEqual(['1', '2']);
    webs = await net.running(web);
  });
});

describe('repair', () => {
  const works = async (host) => {
    expect(await outside.one('tasks', host.ip, 8080)).toEqual(WEB_TASKS);
    expect(await dbTask.client.one('tasks', 'web')).toEqual(WEB_TASKS);
  };

  test('traffic flows and names resolve while swarmd is down, and its return breaks no connection', async () => {
    const held = dbTask.client.begin(['hold', 'web', 81, 7]);
    await held.next();
    await h2.swarmd.stop('SIGKILL');
    await works(h2);
    const inside = ['ip', 'netns', 'exec', `starling-${back.id}`];
    await h2.exec(...inside, 'ip', 'address', 'add', '10.99.0.1/32', 'dev', 'br0');
    await h2.swarmd.start();
    await passes(async () => expect(await h2.exec(...inside, 'ip', 'address')).not.toContain('10.99.0.1'));
    expect(await held.say('hello')).toBe('hello');
    await held.end();
    await works(h2);
  });

  test("flushed rules come back, and others' rules stay", async () => {
    await h2.exec('sh', '-c', `nft add table inet theirs; nft delete table inet starling; iptables -F DOCKER-USER`);
    await passes(() => works(h2));
    expect(await h2.exec('nft', 'list', 'tables')).toContain('theirs');
  });

  test('a name server that dies is replaced, and a deleted device is made again', async () => {
    await h2.exec('sh', '-c', 'kill -KILL $(pgrep -x starling-dns)');
    await passes(async () => expect(await dbTask.client.one('resolve', 'db')).toHaveLength(1));
    await h2.swarmd.stop();
    await h2.exec('sh', '-c', `ip -n starling-${back.id} link del vxlan0; ip link del starling0`);
    await h2.swarmd.start();
    await passes(() => works(h2));
  });

  test('a host is whole again after its Engine has been killed, and after a power cut', async () => {
    const guest = ['--detach', '--init', '--restart', 'always', '--name', 'guest', '--network', 'front', ...WITH_NODE];
    await h3.docker('run', ...guest, net.image, 'sleep', '3600');
    const whole = async () => {
      await eventuallyPasses(async () => {
        await works(h3);
        const [{ client }] = await net.running(lone);
        expect(await client.one('get', 'lone')).toMatchObject({ task: 'lone.1' });
        expect(await Client.in(h3, 'guest').one('get', 'web')).toMatchObject({ version: '2' });
      });
    };
    await h3.stopEngine('KILL');
    await h3.startEngine();
    await whole();
    await h3.crash();
    const booting = h3.boot();
    await eventually(() => h3.exec('test', '-S', '/run/docker.sock'));
    await Promise.all([booting, h3.swarmd.start()]);
    await whole();
  });
});
