// `cluster create`, `node add` and `cluster upgrade` on hosts where things are not as they should be.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { shellQuote } from '../../src/model/shell.js';
import { packageVersion } from '../../src/runtime/package.js';
import { Laptop } from '../lab/support/laptop.js';
import { testPackage } from '../support/package.js';
import { eventually } from '../support/wait.js';

let laptop, h1, h2, h3, h4;
const sh = (host, script) => host.exec('sh', '-ec', script);
const ctl = async (line) => {
  const { code, stdout, stderr } = await laptop.attempt(`swarmctl ${line}`);
  console.log(`swarmctl ${line}: ${code}\n${stdout}${stderr}`);
  return { code, said: `${stdout}${stderr}` };
};
const said = (code, ...patterns) => ({
  code,
  said: expect.toSatisfy(
    (text) => patterns.every((each) => (each.test ? each.test(text) : text.includes(each))),
    patterns.join(' and '),
  ),
});
const isInstalled = async (host) => (await host.tryExec('test', '-e', '/usr/lib/starling')).code === 0;
const block = (host, rule) =>
  host.exec(
    'nft',
    `add table inet wall; add chain inet wall in { type filter hook input priority -10; }; add rule inet wall in ${rule} drop`,
  );
const unblock = (host) => host.exec('nft', 'delete table inet wall');
const nodesAre = (...rows) =>
  expect
    .poll(() => laptop.nodes(), { timeout: 60_000, interval: 500 })
    .toEqual(rows.map((row) => expect.stringMatching(row)));

const packages = {};
const CREATE = 'cluster create root@192.0.2.1 root@192.0.2.2 --managers 2 --name lab';
const LABEL = `a 'b' "c" $(touch /tmp/ran) \`id\`; d`;

beforeAll(async () => {
  const wanted = {
    deb: {},
    tar: { kind: 'tar' },
    next: { version: '0.2.0' },
    nextTar: { version: '0.2.0', kind: 'tar' },
    broken: { version: '9.0.0', kind: 'tar', broken: true },
    last: { version: '9.0.0' },
  };
  const paths = {};
  for (const [name, options] of Object.entries(wanted)) paths[name] = await testPackage(options);
  laptop = await Laptop.with(4);
  [h1, h2, h3, h4] = laptop.hosts;
  for (const [name, path] of Object.entries(paths)) packages[name] = laptop.bring(path);
  await sh(
    h3,
    `useradd --create-home admin; install -d -o admin ~admin/.ssh; install -o admin ${laptop.dir}/key.pub ~admin/.ssh/authorized_keys
    usermod --password '*' admin; echo 'echo Welcome' >~admin/.bashrc; chsh --shell /bin/bash admin`,
  );
});
afterAll(() => laptop?.lab.down());

test('a host that fails a check stops the creation before anything is changed', async () => {
  expect
    .soft(await ctl('cluster create root@192.0.2.1 admin@192.0.2.3 root@192.0.2.2:23'))
    .toEqual(
      said(
        1,
        'admin@192.0.2.3: the user admin cannot use sudo without a password',
        /2\.2:23: cannot log in.*refused/,
        'Nothing was changed',
      ),
    );
  await h2.docker('swarm', 'init', '--advertise-addr', h2.ip);
  await sh(h3, 'systemctl stop docker.socket docker');
  await sh(h4, 'echo h1 >/etc/hostname; hostnamectl set-hostname h1');
  expect
    .soft(await ctl('cluster create 192.0.2.1 192.0.2.2 192.0.2.3 192.0.2.4'))
    .toEqual(
      said(
        5,
        '2.2: its Docker is in a swarm',
        '2.3: Docker does not answer',
        '2.4: another of these hosts is also named h1',
      ),
    );
  await h2.docker('swarm', 'leave', '--force');
  await sh(h3, 'systemctl start docker');
  await sh(h4, 'hostnamectl set-hostname h4');
  // The hosts share one kernel, and so one clock.
  await sh(
    h2,
    `printf '#!/bin/sh\\nexec /usr/bin/date -d "5 min" "$@"' >/usr/local/bin/date; chmod +x /usr/local/bin/date`,
  );
  expect.soft(await ctl('cluster create 192.0.2.1 192.0.2.2')).toEqual(said(5, /2\.2: its clock is [45]m.* ahead of/));
  await sh(h2, 'rm /usr/local/bin/date');
  await laptop.run(`ln ${packages.deb} starling_0.1.0_riscv64.deb`);
  expect
    .soft(await ctl('cluster create 192.0.2.1 --package starling_0.1.0_riscv64.deb'))
    .toEqual(said(2, 'the package is for riscv64'));
  expect(await Promise.all(laptop.hosts.map(isInstalled))).toEqual([false, false, false, false]);
});

test('closed ports are found before the cluster is founded, and the next run goes on', async () => {
  await block(h2, 'udp dport 4789');
  expect
    .soft(await ctl(CREATE))
    .toEqual(said(1, '4789/udp of 192.0.2.2 cannot be reached from 192.0.2.1', 'No cluster was founded'));
  await unblock(h2);
  await block(h1, 'tcp dport 2377');
  expect.soft(await ctl(CREATE)).toEqual(said(1, '2377/tcp of 192.0.2.1 cannot be reached from 192.0.2.2'));
  await unblock(h1);
  await h2.exec('ip', 'address', 'add', '10.9.0.2/24', 'dev', 'eth0');
  const created = await ctl(CREATE);
  expect(created).toEqual(said(0, 'trying the ports of 192.0.2.2', 'the context "lab"'));
  expect.soft(created.said).not.toContain('installing');
  expect.soft(await ctl(CREATE)).toEqual(said(0, 'ready: h2 is a manager'));
  expect
    .soft(await ctl('cluster create root@192.0.2.1 root@192.0.2.4'))
    .toEqual(said(5, 'it manages a cluster already, with h2'));
  await laptop.run('swarmctl stack deploy --wait -c examples/hello-stack.yml hello');
});

test('two managers are upgraded, with a word on what that means', async () => {
  const { outcome, lost } = await laptop.underTraffic(
    () => ctl(`cluster upgrade ${packages.deb} --reinstall --monitor 0s`),
    [h1, h2],
  );
  expect(outcome).toEqual(
    said(0, 'With two managers, the cluster has no leader while either restarts', 'Upgraded 2 nodes'),
  );
  expect(lost).toEqual([]);
});

test('a user with sudo adds a manager: ssh asks on the terminal, apt supplies what is missing, and a label stays text', async () => {
  await sh(
    h3,
    `echo 'admin ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/admin
    dpkg --remove conntrack
    mkdir /srv/debs; cd /srv/debs; cp /var/cache/apt/archives/conntrack_*.deb c.deb
    { dpkg-deb --field c.deb; echo 'Filename: ./c.deb'; echo "Size: $(stat -c %s c.deb)"; echo "SHA256: $(sha256sum c.deb | cut -c-64)"; } >Packages
    rm -rf /var/lib/apt/lists/* /etc/apt/sources.list.d/*; echo 'deb [trusted=yes] file:/srv/debs ./' >/etc/apt/sources.list`,
  );
  await laptop.run(`ssh-keygen -R ${h3.ip}`);
  const logins = async () => (await h3.log('ssh')).match(/Accepted publickey for admin/g).length;
  const before = await logins();
  const add = `swarmctl node add root@${h1.ip} admin@${h3.ip} --manager --label ${shellQuote(`note=${LABEL}`)}`;
  const screen = await laptop.run(`(until grep -qs 'continue connecting' screen; do sleep 0.1; done; echo yes) |
    TERM=xterm script --quiet --flush --return --command ${shellQuote(add)} screen`);
  expect.soft(screen).toMatch(/installing conntrack.*ready: h3 is a manager/s);
  expect.soft(screen, 'the rows are drawn again').toContain('\x1b[2A');
  expect.soft(await logins()).toBe(before + 1);
  const { spec } = JSON.parse(await laptop.run('swarmctl node inspect h3 --format json'));
  expect(spec.annotations.labels).toEqual({ note: LABEL, 'starling.ssh': `admin@${h3.ip}` });
});

test('a manager adds a host with its own build, unless that host is in another cluster', async () => {
  await laptop.run(`scp -q ~/.ssh/id_ed25519 ~/.ssh/known_hosts ${h1.ip}:.ssh/`);
  await laptop.run(`SWARM_CONFIG=$PWD/other swarmctl cluster create ${h4.ip} --package ${packages.tar}`);
  expect.soft(await ctl(`node add ${h4.ip}`)).toEqual(said(5, 'it is a node of another cluster'));
  await sh(
    h4,
    'docker swarm leave --force; /usr/lib/starling/tarball/uninstall --purge; mv /usr/bin/dpkg /usr/bin/dpkg.away',
  );
  await block(h4, 'udp dport 4789');
  const { stderr } = await h1.tryExec('swarmctl', 'node', 'add', h4.ip);
  expect.soft(stderr).toMatch(/it has joined, but 4789\/udp does not pass from h\d to h4/);
  await unblock(h4);
  expect(await ctl(`node add ${h4.ip}`)).toEqual(said(0, 'h4 is a worker', 'The cluster has 4 nodes, with 3 managers'));
  const build = (host) => host.exec('grep', 'BUILD', '/usr/lib/starling/release');
  expect(await build(h4)).toBe(await build(h1));
  await laptop.served();
});

test('an upgrade is refused if it lacks a package, reaches the wrong host or would cost the quorum', async () => {
  const upgrade = `cluster upgrade ${packages.next} ${packages.nextTar}`;
  expect.soft(await ctl(`cluster upgrade ${packages.next}`)).toEqual(said(2, 'h4: its Starling came from a tarball'));
  expect
    .soft(await ctl(`${upgrade} --node h4 --ssh h4=${h2.ip}`))
    .toEqual(said(5, 'the host that was reached, h2, is the node'));
  expect.soft(await ctl(`${upgrade} --dry-run`)).toEqual(said(0, /h4 +worker.*manager.*manager.*leader/s));
  await h2.exec('systemctl', 'stop', 'starling');
  await nodesAre('h1', 'h2 .*UNREACHABLE', 'h3', 'h4');
  expect.soft(await ctl(upgrade)).toEqual(said(5, 'h2 cannot be reached, so only 1 of 3 managers would be left'));
  await h2.exec('systemctl', 'start', 'starling');
  await nodesAre('h1 READY', 'h2 READY REACHABLE', 'h3 READY', 'h4 READY');
  expect(await laptop.versions()).toEqual(Array(4).fill(packageVersion()));
});

test('a build that does not start is taken off the first node, and reaches no other', async () => {
  const before = await laptop.containers();
  expect(await ctl(`cluster upgrade ${packages.broken} ${packages.last}`)).toEqual(
    said(7, 'h4: it did not come back with 9.0.0', 'this build is broken', 'stopped after 0 of 4 nodes'),
  );
  await nodesAre(...laptop.hosts.map(() => `READY .*${packageVersion()}$`));
  expect(await laptop.containers()).toEqual(before);
});

test('a manager upgrades its own autolocked cluster, and a node that was down follows later', async () => {
  await laptop.run('swarmctl cluster update default --autolock');
  await h4.exec('systemctl', 'stop', 'starling');
  await nodesAre('h1', 'h2', 'h3', 'h4 (DOWN|DISCONNECTED|UNKNOWN)');
  const files = [packages.next, packages.nextTar].map((name) => `${laptop.dir}/${name}`);
  const { code, stdout, stderr } = await h1.tryExec('swarmctl', 'cluster', 'upgrade', ...files, '--monitor', '0s');
  expect
    .soft({ code, said: stdout + stderr })
    .toEqual(said(7, 'this command unlocks it', 'Upgraded 3 nodes', 'passed over: h4'));
  await h4.exec('systemctl', 'start', 'starling');
  await eventually(async () => (await laptop.nodes())[3].includes('READY'));
  expect(await ctl(`cluster upgrade ${files.join(' ')}`)).toEqual(
    said(0, 'Upgraded 1 node', '3 nodes had version 0.2.0'),
  );
  await nodesAre(...laptop.hosts.map(() => 'READY .*0.2.0$'));
  expect(await ctl(`cluster upgrade ${packages.deb}`)).toEqual(said(5, '--allow-downgrade'));
});
