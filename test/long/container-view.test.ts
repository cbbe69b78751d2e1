// What a container sees, under stock Swarm on one host and under Starling on another, over a table of specs.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { Lab } from '../lab/support/lab.js';
import { run } from '../support/commands.js';
import { eventually } from '../support/wait.js';

const ENGINE = process.env.LAB_ENGINE || 'current';

const SPECS = {
  bare: '',
  overlay: '--network name=front,alias=www',
  two: '--network front --network back --hostname two.example.test',
  published: '--network front --publish 8001:80 --hostname db',
  meshonly: '--publish 8002:80',
  meshnamed: '--publish 8003:80 --hostname lonely',
  hostport: '--network front --publish mode=host,published=8004,target=80',
  dnsrr: '--network front --endpoint-mode dnsrr',
  internal: '--network inner',
  internalmesh: '--network inner --publish 8005:80',
  // Swarm 28.5 cannot allocate an overlay that has an IPv6 subnet.
  ...(ENGINE === 'oldest' && { dual: '--network dual' }),
  resolver: '--network front --dns 192.0.2.2 --dns-search corp.test --dns-option timeout:1 --host a.test:192.0.2.9',
  ndots: '--network front --dns-option ndots:2',
  host: '--network host',
  bridge: '--network bridge',
  local: '--network name=local,alias=near',
  subnet: '--network sized',
  macvlan: '--network lan',
  mixed: '--network front --network local',
  files: `--secret key --secret source=key2,target=/etc/key,uid=7,gid=8,mode=0400 --secret source=key3,target=deep/key
    --config page --config source=page2,target=/etc/app/page,mode=0640`,
  twice: '--secret key --secret source=key,target=/etc/key,uid=7,gid=8,mode=0400',
  mounts: `--read-only --secret key --mount type=tmpfs,dst=/scratch,tmpfs-mode=1770 --mount src=data,dst=/data
    --mount type=bind,src=/etc/os-release,dst=/release,ro`,
  process: `--user 7:8 --group 9 --workdir /tmp --env A=1 --env 'SLOT={{.Service.Name}}.{{.Task.Slot}}' --cap-drop CHOWN
    --ulimit nofile=100:200 --sysctl net.core.somaxconn=77 --generic-resource licence=2 --generic-resource card=1`,
};

const NAMES = 'overlay www tasks.overlay overlay.front dnsrr db published two two.example.test internal dual lonely';
const VIEWS = {
  hosts: 'cat /etc/hosts',
  resolver: 'grep -v "^#" /etc/resolv.conf',
  hostname: 'hostname; timeout 3 hostname -i',
  addresses: `ip -o address | awk '$4 !~ /^fe80/ { print $2, $4 }'`,
  mtu: 'cat /sys/class/net/eth*/mtu',
  routes: 'ip route',
  rules: 'ip rule',
  names: `for name in ${NAMES} local near $(hostname); do
    echo $name $(timeout 3 nslookup -type=a $name. | awk '/^Address/ && !/:53$/ { print $2 }' | sort) & done; wait`,
  environment: 'env',
  mounts: `awk '{ print $2, $3, substr($4, 1, 2) }' /proc/mounts`,
  files: `stat -c '%n %a %u:%g %F' /etc/hosts /etc/resolv.conf /etc/hostname /etc/key /page /etc/app /etc/app/page \
    /scratch /data $(find /run/secrets)`,
  process:
    'id; pwd; umask; ulimit -Hn; grep -E "^(Cap|Seccomp|NoNew)" /proc/1/status; cat /proc/sys/net/core/somaxconn',
};

const IMAGE = 'localhost:5999/busybox:latest';
const CREATE = 'docker service create -d --no-resolve-image --restart-condition none';
const SET_UP = [
  [
    'docker network create -d overlay --subnet 10.1.0.0/24 front',
    'docker network create -d overlay --subnet 10.2.0.0/24 back',
    'docker network create -d overlay --subnet 10.3.0.0/24 --internal inner',
    'docker network create -d overlay --subnet 10.4.0.0/24 --ipv6 --subnet fd00:4::/64 dual',
    `docker network create --config-only --subnet 10.5.0.0/24 local-config
     docker network create -d bridge --scope swarm --config-from local-config local`,
    'docker network create -d bridge --scope swarm --subnet 10.7.0.0/24 sized',
    `docker network create --config-only --subnet 10.6.0.0/24 -o parent=eth0 lan-config
     docker network create -d macvlan --scope swarm --config-from lan-config lan`,
    'for name in key key2 key3; do echo secret | docker secret create $name -; done',
    'for name in page page2; do echo config | docker config create $name -; done',
  ],
  Object.entries(SPECS).map(
    ([name, flags]) => `${CREATE} --name ${name} ${flags.replace(/\n/g, '')} ${IMAGE} sleep 1d`,
  ),
];

/** Gives each spec's lines. A spec that does not start has the reason instead, and so fails only its own test. */
async function viewsOn(host, stock) {
  const began = Date.now();
  const say = (text) => process.stderr.write(`${stock ? 'stock' : 'ours'}, ${Date.now() - began} ms: ${text}\n`);
  writeFileSync(join(host.dir, 'daemon.json'), JSON.stringify({ 'node-generic-resources': ['licence=3', 'card=one'] }));
  writeFileSync(join(host.dir, 'resolv.conf'), 'nameserver 192.0.2.1\nsearch host.test\n');
  await host.docker('tag', 'busybox', IMAGE);
  await host.stopEngine();
  await host.startEngine();
  await (stock ? host.docker('swarm', 'init', '--advertise-addr', host.ip) : host.swarmd.start());
  const socket = stock ? host.engineSocket : host.starlingSocket;
  const shell = (text) => host.exec('env', `DOCKER_HOST=unix://${socket}`, 'timeout', '20', 'sh', '-ec', text);
  for (const step of SET_UP) await Promise.all(step.map((command) => shell(command).catch(say)));
  say('the services are made');
  const states = () =>
    shell(`docker service ps --no-trunc --format '{{.Name}} {{.CurrentState}} {{.Error}}' $(docker service ls -q)`);
  const settled = async () => {
    await sleep(1000);
    return (await states()).split('\n').every((line) => /^\S+ (Running|Failed|Rejected)/.test(line));
  };
  await eventually(settled, 30_000).catch(() => {});
  const tasks = (await states()).split('\n');
  say(`not running: ${tasks.filter((line) => !line.includes(' Running ')).join('\n') || 'none'}`);
  const addresses = '{{range .Endpoint.VirtualIPs}}{{.Addr}} {{end}}';
  const listed = await shell(`docker service inspect --format '${addresses}' $(docker service ls -q)`);
  const virtualIps = listed.match(/[\d.]+(?=\/)/g);
  const views = Object.keys(SPECS).map(async (service) => {
    const state = tasks.find((line) => line.startsWith(`${service}.`));
    return [service, await viewOf(host, virtualIps, service).catch((error) => [`no view: ${state}: ${error}`])];
  });
  return Object.fromEntries(await Promise.all(views));
}

/** Sorted lines such as `routes: default via 172.18.0.1 dev eth`, less the IDs and numbers that are drawn by chance. */
async function viewOf(host, virtualIps, service) {
  const [id] = await host.containers(service);
  if (!id) throw new Error('no container runs');
  const views = Object.entries(VIEWS).filter(
    ([name]) => service !== 'host' || !/addresses|mtu|routes|names/.test(name),
  );
  const script = views.map(([name, command]) => `(${command}) 2>/dev/null | sed 's/^/${name}: /'`).join('\n');
  const command = ['docker', '-H', `unix://${host.engineSocket}`, 'exec', id, 'sh', '-c', script];
  const lines = (await run(command, { timeout: 25_000 }))
    .replaceAll(id.slice(0, 12), 'ID')
    .replace(new RegExp(`\\b${host.name}\\b`, 'g'), 'HOST')
    .replace(/\b((?:10|172)\.\d+\.\d+)\.(\d+)/g, (ip, subnet, last) =>
      Number(last) <= 1 ? ip : `${subnet}.${virtualIps.includes(ip) ? 'VIP' : 'N'}`,
    )
    .replace(/fd00:4::\w+/g, 'fd00:4::N')
    .replace(/\beth\d/g, 'eth')
    .split('\n')
    .map((line) => line.trim().split(/\s+/))
    .map((words) => (words[0] === 'hostname:' ? [words[0], ...words.slice(1).sort()] : words).join(' '));
  return [...new Set(lines)].filter((line) => !line.endsWith(':')).sort();
}

/** Each is listed, with its reason, in docs/containers.md. `-` is a line that only stock has, and `+` only we have. */
const DOCUMENTED = [
  /^(published|meshonly|meshnamed|internalmesh) \+ rules: 31000: from 10\.0\.0\.N lookup 21364$/,
  /^mesh(only|named) (\+ (hostname:|hosts:|names: ID) 10\.0\.0\.N|- names: ID$)/,
  /^two [-+] names: (two|two\.example\.test) 10\.[12]\.0\./,
  /^(two|mixed) [-+] hostname: 10\.[125]\.0\.N$/,
  /^ndots (- names: \w+ 10\.1\.0\.\w+|\+ names: \w+|[-+] resolver: search (starling\.internal )?host\.test)$/,
  /^(local|mixed) (- names: (local|near)|\+ names: (local|near) 10\.5\.0\.N)$/,
  /^subnet (- .* 172\.|\+ .* 10\.7\.0\.)/,
  /^twice (- files: \S+ (400 7:8|444 0:0)|\+ files: (\/etc\/key 400 7:8|\/run\/secrets\/key 444 0:0)) /,
];

let lab;
let systems;

beforeAll(async () => {
  lab = await Lab.up(2, { engine: ENGINE });
  systems = await Promise.all(lab.hosts.map((host, i) => viewsOn(host, i === 0)));
  if (!process.env.LAB_LOGS) return;
  mkdirSync(process.env.LAB_LOGS, { recursive: true });
  writeFileSync(join(process.env.LAB_LOGS, `views-${ENGINE}.json`), JSON.stringify(systems, null, 1));
});
afterAll(() => lab?.down());

test.each(Object.keys(SPECS))('%s', (service) => {
  const [stock, ours] = systems.map((views) => views[service]);
  expect(stock).toContain('hosts: 127.0.0.1 localhost');
  const differences = [
    ...stock.filter((line) => !ours.includes(line)).map((line) => `${service} - ${line}`),
    ...ours.filter((line) => !stock.includes(line)).map((line) => `${service} + ${line}`),
  ];
  expect(differences.filter((line) => !DOCUMENTED.some((pattern) => pattern.test(line)))).toEqual([]);
});
