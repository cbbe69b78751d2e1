// Tasks on an Engine that its owner has set up: a resolver, a gateway subnet, CDI devices, and restarts.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { DebianHosts } from '../lab/support/hosts.js';
import { Lab } from '../lab/support/lab.js';
import { eventually, eventuallyPasses } from '../support/wait.js';

const WAIT_MS = 20_000;
const CREATE = 'docker service create -d --no-resolve-image --restart-delay 100ms --stop-grace-period 1s';
const ENGINE = 'docker -H unix:///run/docker.sock';

/** As NVIDIA's tool writes it: each device under its number and its ID, and all of them under `all`. */
const nodes = (...numbers) => ({
  deviceNodes: numbers.map((n) => ({ path: `/dev/card${n}`, hostPath: ['/dev/zero', '/dev/full'][n] })),
});
const CDI_SPEC = {
  cdiVersion: '0.6.0',
  kind: 'example.test/gpu',
  devices: Object.entries({ 0: nodes(0), 1: nodes(1), 'GPU-a': nodes(0), 'GPU-b': nodes(1), all: nodes(0, 1) }).map(
    ([name, containerEdits]) => ({ name, containerEdits }),
  ),
};

/** Gives every name the address 192.0.2.77. */
const RESOLVER = `
  const socket = require('dgram').createSocket('udp4').bind(53, '192.0.2.1');
  socket.on('message', (query, from) => {
    const reply = Buffer.concat([query.subarray(0, query.indexOf(0, 12) + 5), Buffer.from('c00c000100010000000a0004c000024d', 'hex')]);
    reply.write('81800001000100000000', 2, 'hex');
    socket.send(reply, from.port, from.address);
  });`;

/** The Engine, posing as one that forwards no query from an internal network, and that has SELinux on. */
const RENUMBERED_ENGINE = `
  const net = require('net');
  net.createServer((client) => {
    const engine = net.connect('/run/docker.sock');
    client.on('error', () => {}).on('close', () => engine.destroy()).pipe(engine);
    engine.on('error', () => {}).on('close', () => client.end()).on('data', (bytes) =>
      client.write(bytes.toString('latin1').replace(/(?<=Version":")\\d\\d\\.\\d\\.\\d/g, '26.0.2')
        .replace('"MountLabel":"","ProcessLabel":""', (old) => '"MountLabel":"u:r:t:s0:c1,c2"'.padEnd(old.length)), 'latin1'));
  }).listen('/run/renumbered.sock');`;

let lab;
let host;

function file(name, content) {
  const path = join(host.dir, name);
  writeFileSync(path, typeof content === 'string' ? content : JSON.stringify(content));
  return path;
}

const passes = (check) => eventuallyPasses(check, WAIT_MS);
const states = (service) =>
  host.starling('service', 'ps', '--no-trunc', '--format', '{{.CurrentState}} {{.Error}}', service);
async function running(service) {
  await passes(async () => expect(await states(service)).toMatch(/^Running/m));
  return (await host.containers(service))[0];
}
const inside = async (service, script) => host.docker('exec', await running(service), 'sh', '-c', script);
const lookUp = (service, name) =>
  inside(service, `nslookup -type=a ${name}. | awk '/^Address/ && !/:53$/ { print $2 }'`);
const virtualIp = async (service) =>
  (await host.starling('service', 'inspect', '-f', '{{(index .Endpoint.VirtualIPs 0).Addr}}', service)).split('/')[0];
const deploy = (name, services, networks = {}) => {
  const sleeping = Object.entries(services).map(([key, service]) => [
    key,
    { image: 'busybox', command: 'sleep 1d', stop_grace_period: '0s', ...service },
  ]);
  const path = file(`${name}.yaml`, { services: Object.fromEntries(sleeping), networks });
  return host.ctl('stack', 'deploy', '--detach', '-c', path, name);
};

/** Each boots one host, and gives it the same few controls. */
const HOSTS = {
  async current() {
    lab = await DebianHosts.up(1);
    [host] = lab.hosts;
    await host.shell(`mkdir -p /etc/cdi && cp ${file('cdi.json', CDI_SPEC)} /etc/cdi/example.json`);
    return {
      configure: (settings) =>
        host.shell(`cp ${file('daemon.json', settings)} /etc/docker/daemon.json; systemctl reload docker`),
      // The unit allows three starts a minute.
      restartEngine: () => host.shell('systemctl reset-failed docker; systemctl restart docker'),
      async whileDown(work) {
        await host.exec('systemctl', 'stop', 'starling');
        await work();
        await host.exec('systemctl', 'start', 'starling');
      },
    };
  },

  async oldest() {
    lab = await Lab.up(1, { engine: 'oldest' });
    [host] = lab.hosts;
    return {
      shell: (text) => host.exec('env', `DOCKER_HOST=unix://${host.starlingSocket}`, 'sh', '-ec', text),
      ctl: (...args) => host.swarmd.ctl(...args),
      configure(settings) {
        file('daemon.json', settings);
        return host.shell('kill -HUP $(cat /run/docker.pid)');
      },
      restartEngine: () => host.stopEngine().then(host.startEngine),
      async whileDown(work) {
        await host.swarmd.stop();
        await work();
        await host.swarmd.start();
      },
    };
  },
};

describe.each(Object.keys(HOSTS))('on the %s Engine', (engine) => {
  const current = engine === 'current';

  beforeAll(async () => {
    const controls = await HOSTS[engine]();
    Object.assign(host, controls);
    await host.configure({ dns: [host.ip] });
    await host.restartEngine();
    await host.shell(`
    setsid -f node ${file('resolver.cjs', RESOLVER)} >/dev/null 2>&1
    ${ENGINE} network create --subnet 172.30.0.0/24 -o com.docker.network.bridge.name=docker_gwbridge docker_gwbridge`);
    await lab.formCluster();
  });
  afterAll(() => lab?.down());

  test("docker_gwbridge keeps its owner's subnet through a prune, also while swarmd is down", async () => {
    const subnet = () =>
      host.docker('network', 'inspect', '-f', '{{(index .IPAM.Config 0).Subnet}}', 'docker_gwbridge');
    expect(await host.starling('system', 'prune', '--force')).not.toContain('docker_gwbridge');
    await host.docker('system', 'prune', '--force');
    await passes(async () => expect(await subnet()).toBe('172.30.0.0/24'));
    await host.whileDown(() => host.docker('network', 'prune', '--force'));
    await passes(async () => expect(await subnet()).toBe('172.30.0.0/24'));
  });

  test('no name gives the ingress address, which takes traffic', async () => {
    await eventually(() => host.starling('node', 'ls'));
    await host.shell(`
    docker network create -d overlay --attachable --subnet 10.1.0.0/24 shared
    ${CREATE} --name named --hostname store --network shared -p 8001:80 busybox sh -c \
      '(hostname -i; cat /etc/hosts) >/tmp/names; ip -o -4 address >/tmp/index.html; httpd -f -h /tmp'
    ${CREATE} --name peer --network shared -p 8002:80 busybox sleep 1d`);
    const names = await inside('named', 'cat /tmp/names');
    expect.soft(names).toMatch(/^10\.1\.0\.\d+\n/);
    expect.soft(names).not.toMatch(/10\.0\.0\.|::ffff:/);
    expect.soft(await lookUp('peer', 'store')).toMatch(/^10\.1\.0\.\d+$/);
    // From Docker 28 the address is there from the program's first instruction.
    const page = current ? /inet 10\.0\.0\./ : /inet 10\.1\.0\./;
    await passes(async () => expect(await host.exec('curl', '-sm2', `${host.ip}:8001`)).toMatch(page));
  });

  test("a plain container's /etc/hosts follows its overlays, in plain IPv4", async () => {
    await host.shell(
      'docker run -d --name plain --stop-timeout 0 busybox sleep 1d; docker network connect shared plain',
    );
    expect(await host.docker('exec', 'plain', 'cat', '/etc/hosts')).toMatch(/^10\.1\.0\.\d+\s/m);
    await host.starling('network', 'disconnect', 'shared', 'plain');
    expect(await host.docker('exec', 'plain', 'cat', '/etc/hosts')).not.toContain('10.1.0.');
  });

  test("overlay tasks use the Engine's own dns setting", async () => {
    expect(await lookUp('peer', 'outside.test')).toBe('192.0.2.77');
    expect(await lookUp('peer', 'tasks.named')).toMatch(/^10\.1\.0\.\d+$/);
  });

  test("a short name means the asker's own stack first, and host_ip limits a host-mode port", async () => {
    const shared = { shared: { external: true } };
    const ports = [{ mode: 'host', host_ip: '127.0.0.1', published: 8003, target: 80 }];
    await deploy('blog', { db: { networks: ['shared'] } }, shared);
    await deploy('shop', { db: {}, app: { networks: ['shared', 'default'], ports } }, shared);
    await Promise.all(['blog_db', 'shop_db'].map(running));
    expect.soft(await lookUp('shop_app', 'db')).toBe(await virtualIp('shop_db'));
    expect.soft(await lookUp('shop_app', 'db.shared')).toBe(await virtualIp('blog_db'));
    expect.soft(await lookUp('peer', 'db')).toBe(await virtualIp('blog_db'));
    expect(await host.docker('port', await running('shop_app'))).toBe('80/tcp -> 127.0.0.1:8003');
    await host.starling('service', 'update', '-d', '--label-add', 'starling.publish-address=192.0.2.0/24', 'shop_app');
    await passes(async () =>
      expect(await host.docker('port', await running('shop_app'))).toBe('80/tcp -> 192.0.2.1:8003'),
    );
  });

  test('node-local networks run tasks, take their settings from a config-only network, and go with them', async () => {
    await host.shell(`
    docker network create --config-only --subnet 10.6.0.0/24 --ip-range 10.6.0.128/25 -o parent=eth0 lan-config
    docker network create --config-only --subnet 10.7.0.0/24 -o com.docker.network.driver.mtu=1300 near-config
    docker network create -d macvlan --scope swarm --config-from lan-config lan
    docker network create -d bridge --scope swarm --config-from near-config near
    docker network create -d macvlan --scope swarm --config-from absent-config absent
    ${CREATE} --name lan --network lan --network near --network shared busybox sleep 1d
    ${CREATE} --name absent --restart-condition none --network absent busybox sleep 1d`);
    const seen = await inside('lan', 'ip address');
    for (const text of ['inet 10.6.0.12', 'inet 10.7.0.', 'mtu 1300', 'inet 10.1.0.'])
      expect.soft(seen).toContain(text);
    await passes(async () => expect(await states('absent')).toMatch(/no config-only network absent-config/));
    await host.starling('service', 'rm', 'lan', 'absent');
    await passes(async () => expect(await host.docker('network', 'ls')).not.toMatch(/ (lan|near) /));
  });

  test("services run on the Engine's own host and bridge networks", async () => {
    await host.shell(`for name in host bridge; do ${CREATE} --name on-$name --network $name busybox sleep 1d; done`);
    expect(await inside('on-host', 'ip -o -4 address')).toContain(`inet ${host.ip}/`);
    expect(await inside('on-bridge', 'ip -o -4 address')).toMatch(/eth0 +inet 172\.17\./);
    await host.starling('service', 'rm', 'on-host', 'on-bridge');
  });

  test.runIf(current)('each CDI device goes to one task, by count, by name or all together', async () => {
    const cards = async (service) =>
      (await Promise.all((await host.containers(service)).map((id) => host.docker('exec', id, 'ls', '/dev'))))
        .map((listing) => listing.match(/card\d/g)?.join())
        .sort();
    await host.shell(`${CREATE} --name train --replicas 3 --generic-resource gpu=1 --init busybox sleep 1d`);
    await passes(async () => expect(await cards('train')).toEqual(['card0', 'card1']));
    expect(await states('train')).toMatch(/Pending.*insufficient resources/);
    await host.starling('service', 'rm', 'train');

    const devices = [{ driver: 'nvidia', device_ids: ['GPU-b'], capabilities: ['gpu'] }];
    await deploy('one', { app: { deploy: { resources: { reservations: { devices } } } } });
    await passes(async () => expect(await cards('one_app')).toEqual(['card1']));
    await deploy('all', { app: { gpus: 'all' } });
    await passes(async () => expect(await states('all_app')).toMatch(/Pending.*insufficient resources/));
    await host.starling('service', 'rm', 'one_app');
    await passes(async () => expect(await cards('all_app')).toEqual(['card0,card1']));
  });

  test('the mesh outlasts a restart of an Engine that has live-restore', async () => {
    const before = await running('named');
    await host.configure({ dns: [host.ip], 'live-restore': true });
    await passes(async () => expect(await host.docker('info', '-f', '{{.LiveRestoreEnabled}}')).toBe('true'));
    await host.restartEngine();
    await passes(() => host.exec('curl', '-sm2', `${host.ip}:8001`));
    expect(await running('named')).toBe(before);
    await host.configure({ dns: [host.ip], 'live-restore': false });
  });

  test('exit code 0 is a failure after a stop from outside, and a success when the task chose it', async () => {
    await host.shell(`
    docker service rm $(docker service ls -q)
    ${CREATE} --name polite --restart-condition on-failure busybox sh -c \
      'trap "exit 0" TERM; trap : HUP; until test -e /tmp/done; do sleep 0.1; done'`);
    const replaced = async (stop) => {
      const before = await running('polite');
      await stop(before);
      await passes(async () => expect((await host.containers('polite')).filter((id) => id !== before)).toHaveLength(1));
    };
    await replaced((id) => host.docker('stop', id));
    await replaced(host.restartEngine);
    await replaced(() => host.whileDown(host.restartEngine));
    const last = await running('polite');
    expect((await states('polite')).match(/^Failed.*stopped/gm)).toHaveLength(3);
    await host.whileDown(() =>
      host.shell(
        `${ENGINE} kill --signal HUP ${last}; ${ENGINE} exec -d ${last} touch /tmp/done; ${ENGINE} wait ${last}`,
      ),
    );
    await passes(async () => expect(await states('polite')).toMatch(/^Complete/));
  });

  test.runIf(current)(
    'on another kind of Engine, names resolve on an internal network and secrets get their SELinux label',
    async () => {
      await host.shell(`
    systemd-run --quiet node ${file('renumbered.cjs', RENUMBERED_ENGINE)}
    until test -S /run/renumbered.sock; do sleep 0.1; done
    systemctl stop starling`);
      await host.install({ 'engine-addr': 'unix:///run/renumbered.sock' });
      await eventually(() => host.starling('node', 'ls'));
      await host.shell(`
    docker network create -d overlay --internal inner
    echo secret | docker secret create key -
    ${CREATE} --name inner --secret key --network inner busybox sleep 1d`);
      // With no server of ours in its list, the Engine has nobody to forward to.
      expect(await host.docker('inspect', '-f', '{{len .HostConfig.Dns}}', await running('inner'))).toBe('0');
      expect(await lookUp('inner', 'inner')).toBe(await virtualIp('inner'));
      expect(await host.shell('getfattr -n security.selinux /run/starling-secrets/*/run/secrets/key')).toContain(
        'u:r:t:s0:c1,c2',
      );
    },
  );
});
