// Runs the commands of docs/migrating.md on a stock swarm, with traffic between its containers all the while.
import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { eventually, eventuallyPasses } from '../../support/wait.js';
import { Lab } from '../support/lab.js';
import { localImage } from '../support/services.js';

const GUIDE = readFileSync(new URL('../../../docs/migrating.md', import.meta.url), 'utf8')
  .split('\n')
  .map((line) => line.replace(/#.*/, '').trim());

/** Each task serves the secret, and keeps fetching it from the addresses in /tmp/peers. */
const TASK = `httpd -p 80 -h /run/secrets; touch /tmp/peers /tmp/failed /tmp/fetched; trap 'exit 0' TERM
  while true; do for peer in $(cat /tmp/peers); do
    if [ "$(timeout 10 wget -qO- http://$peer/word)" = swordfish ]; then echo >>/tmp/fetched; else date >>/tmp/failed; fi
  done; sleep 0.3; done`;

const IMAGE = 'localhost:5999/busybox:latest';

let lab, old, w1, w2, first, second, late, watched;

/** Runs a line of the guide on a host, with its placeholders filled in. */
function guide(host, line, values = {}) {
  expect(GUIDE).toContain(line);
  const [program, ...args] = line.split(' ').map((word) => values[word] ?? word);
  if (program === 'docker') return host.docker(...args);
  return program === 'swarmctl' ? host.swarmd.ctl(...args) : host.swarmd.start(...args);
}

async function containersOn(...hosts) {
  const lists = await Promise.all(
    hosts.map(async (host) => (await host.containers('web')).map((id) => ({ host, id }))),
  );
  return lists.flat();
}

const inside = ({ host, id }, script) => host.docker('exec', id, 'sh', '-c', script);
const addressOf = (container) => inside(container, 'hostname -i');
const count = async (container, file) => Number(await inside(container, `wc -l </tmp/${file}`));

/** Every container finds every other by name, and reaches it. Lost gossip is made good in two rounds of 30 s. */
function allInTouch(replicas, hosts) {
  return eventuallyPasses(async () => {
    const containers = await containersOn(...hosts);
    expect(containers).toHaveLength(replicas);
    expect(new Set(containers.map(({ host }) => host)).size).toBe(hosts.length);
    const script = `for peer in $(nslookup -type=a tasks.web. | awk '/^Address: 10/ { print $2 }'); do
      timeout 2 wget -qO- http://$peer/word; echo; done`;
    for (const container of containers) {
      expect((await inside(container, script)).split('\n')).toEqual(containers.map(() => 'swordfish'));
    }
  }, 90_000);
}

async function expectUnbroken() {
  for (const container of watched) {
    const before = await count(container, 'fetched');
    await eventually(async () => (await count(container, 'fetched')) > before);
    expect(await inside(container, 'cat /tmp/failed')).toBe('');
  }
}

beforeAll(async () => {
  lab = await Lab.up(6);
  [old, w1, w2, first, second, late] = lab.hosts;
  await Promise.all(lab.hosts.map(async (host) => host.docker('tag', await localImage(host), IMAGE)));
  await old.docker('swarm', 'init', '--advertise-addr', old.ip);
  const token = await old.docker('swarm', 'join-token', '-q', 'worker');
  await Promise.all([w1, w2].map((host) => host.docker('swarm', 'join', '--token', token, `${old.ip}:2377`)));
  await old.docker('network', 'create', '--driver', 'overlay', '--attachable', 'backend');
  await old.exec('sh', '-c', 'printf swordfish | docker secret create word -');
  // Stock's virtual IPs need IPVS, which not every test machine has.
  const options = '--detach --no-resolve-image --name web --replicas 3 --network backend --endpoint-mode dnsrr';
  await old.docker(
    'service',
    'create',
    ...options.split(' '),
    '--secret',
    'word',
    '--restart-delay',
    '1s',
    IMAGE,
    'sh',
    '-c',
    TASK,
  );
  await allInTouch(3, [old, w1, w2]);
  // The other worker is going to be rebooted.
  watched = await containersOn(old, w1);
  const addresses = await Promise.all(watched.map(addressOf));
  await Promise.all(watched.map((container, i) => inside(container, `echo ${addresses[1 - i]} >/tmp/peers`)));
});

afterAll(() => lab?.down());

test('our managers take over a stock swarm, and no container notices', async () => {
  const before = await containersOn(old, w1, w2);
  const TOKEN = await guide(old, 'docker swarm join-token -q manager');
  for (const host of [first, second]) {
    await guide(host, 'swarmd --join-addr 192.0.2.1:2377 --join-token TOKEN --listen-remote-api 0.0.0.0:2377', {
      TOKEN,
    });
  }
  await eventuallyPasses(async () =>
    expect((await guide(first, 'swarmctl node ls')).match(/\bREACHABLE/g)).toHaveLength(3),
  );
  await guide(first, 'swarmctl node demote old', { old: old.name });
  await eventually(async () => (await old.docker('info', '--format', '{{.Swarm.ControlAvailable}}')) === 'false');
  // Its agent needs up to half a minute to find another manager, and must not be taken for dead meanwhile.
  const probe = ['--detach', '--no-resolve-image', '--name', 'probe', '--constraint', `node.hostname==${old.name}`];
  await first.starling('service', 'create', ...probe, IMAGE, 'sleep', '3600');
  await eventually(async () => (await old.containers('probe')).length === 1);
  expect(await containersOn(old, w1, w2)).toEqual(before);
  await expectUnbroken();
});

test('a stock worker that joins or reboots afterwards finds its peers, and a scale-up reaches it', async () => {
  const { worker } = await first.swarmd.tokens();
  await w2.crash();
  // While Docker's gossip holds a host's old and new identity, a newcomer keeps whichever it hears of last, for good.
  const hasBuried = ({ dir }) => readFileSync(`${dir}/dockerd.log`, 'utf8').includes(`/${w2.ip}, left gossip cluster`);
  await eventually(() => [old, w1].every(hasBuried));
  await Promise.all([w2.boot(), late.docker('swarm', 'join', '--token', worker, `${first.ip}:2377`)]);
  await eventually(async () => (await w2.docker('info', '--format', '{{.Swarm.LocalNodeState}}')) === 'active');
  await first.swarmd.nodesReady(6);
  await first.starling('service', 'scale', '--detach', 'web=5');
  await allInTouch(5, [old, w1, w2, late]);
  expect(await containersOn(first, second)).toEqual([]);
  const fetch = [
    'run',
    '--rm',
    '--network',
    'backend',
    'busybox',
    'wget',
    '-qO-',
    `http://${await addressOf(watched[0])}/word`,
  ];
  expect(await late.docker(...fetch)).toBe('swordfish');
  await expectUnbroken();
});

test('stock Docker takes the swarm back', async () => {
  const stock = [old, w1, w2, late];
  const before = await containersOn(...stock);
  await guide(first, 'swarmctl node promote old', { old: old.name });
  const managers = () =>
    old.docker('node', 'ls', '--filter', 'role=manager', '--format', '{{.Hostname}} {{.ManagerStatus}}');
  await eventuallyPasses(async () => expect(await managers()).toContain(`${old.name} Reachable`));
  for (const host of [first, second]) {
    await eventuallyPasses(() => guide(old, 'docker node demote new', { new: host.name }));
    await eventuallyPasses(async () => expect(await managers()).not.toContain(host.name));
  }
  for (const host of [first, second]) {
    await eventuallyPasses(() => guide(host, 'swarmctl cluster leave'));
    await eventuallyPasses(() => guide(old, 'docker node rm --force new', { new: host.name }));
  }
  expect(await managers()).toBe(`${old.name} Leader`);
  await old.docker('service', 'scale', '--detach', 'web=6');
  await allInTouch(6, stock);
  expect(await containersOn(...stock)).toEqual(expect.arrayContaining(before));
  await expectUnbroken();
});
