// Three whole hosts serve a name through HAProxy, and lose no request while the cluster changes and fails.
import { realpathSync } from 'node:fs';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { eventually, eventuallyPasses } from '../support/wait.js';
import { DebianHosts } from './support/hosts.js';

const CLIENT = realpathSync(new URL('support/route-client.js', import.meta.url));
const WAIT = 25_000;
let lab, h1, h2, h3;

beforeAll(async () => {
  lab = await DebianHosts.up(3);
  [h1, h2, h3] = lab.hosts;
  await lab.formCluster();
  await Promise.all(lab.hosts.map((host) => host.exec('cp', '/usr/sbin/haproxy', '/usr/lib/server')));
});
afterAll(() => lab?.down());

/** Busybox's server closes each connection, and what the proxy does with open ones matters. So tasks run HAProxy too. */
const SERVER = `cat >/server.cfg <<END
global
  maxconn 500
frontend web
  mode http
  timeout client 1m
  bind :3000
  http-request return content-type text/plain lf-string "%[req.fhdr(x-forwarded-for)]" if { path /client }
  http-request return content-type text/plain string "$COLOUR\\n"
END
exec /usr/lib/server -f /server.cfg`;
const HOST_PROGRAMS = ['/usr:/usr', '/usr/lib:/lib', '/usr/lib64:/lib64'].map(
  (pair) => `--mount type=bind,readonly,src=${pair.replace(':', ',dst=')}`,
);
const create = (flags) =>
  h1.starling(
    'service',
    'create',
    ...['--detach --no-resolve-image', ...HOST_PROGRAMS, flags].join(' ').split(' '),
    'busybox',
    'sh',
    '-c',
    SERVER,
  );

const curl = (from, to, path = '', options = '') =>
  from.shell(`curl -ksS -m 5 ${options} --resolve shop.test:443:${to.ip} https://shop.test/${path}`);
const answers = async (host, count) => (await curl(host, host, `?[1-${count}]`)).split('\n');
const allServe = (colour, hosts = lab.hosts) =>
  eventuallyPasses(async () => {
    for (const host of hosts) expect(new Set(await answers(host, 9)), host.name).toEqual(new Set([colour]));
  }, WAIT);
const update = (...flags) => h1.starling('service', 'update', '--detach', '--no-resolve-image', ...flags, 'web');
const reaches = (state) =>
  eventuallyPasses(async () => {
    expect(JSON.parse(await h1.ctl('service', 'explain', 'web', '--format', 'json')).assessment.state).toBe(state);
  }, WAIT);
const proxies = async (host) => (await host.tryExec('pgrep', '-f', 'starling-routes/haproxy.cfg')).stdout.trim();

let runs = 0;
/** Gives the answers that clients of h2 and h3 got while `work` ran. */
async function during(work) {
  const stop = `/tmp/stop-${runs++}`;
  const clients = [
    h2.exec('node', CLIENT, h3.ip, 'shop.test', stop),
    h3.exec('node', CLIENT, h2.ip, 'shop.test', stop),
  ];
  try {
    await work();
  } finally {
    await Promise.all([h2, h3].map((host) => host.exec('touch', stop)));
  }
  return [...new Set((await Promise.all(clients)).flatMap((counts) => Object.keys(JSON.parse(counts))))].sort();
}

test('a label on a running service makes every node serve it, and a node without HAProxy says so', async () => {
  const quick = '--update-order start-first --update-parallelism 3 --update-monitor 1s --stop-grace-period 500ms';
  const ready = '--label starling.ready=tcp://:3000 --label starling.ready.interval=200ms';
  await create(`--name web --mode global --env COLOUR=blue ${quick} ${ready}`);
  await create(
    '--name api --env COLOUR=api --endpoint-mode dnsrr --label starling.route=shop.test/api --label starling.route.port=3000',
  );
  expect(await proxies(h1)).toBe('');
  await h3.shell('mv /usr/sbin/haproxy /root/');
  await h1.ctl('route', 'enable');
  await update('--label-add', 'starling.route=shop.test', '--label-add', 'starling.route.port=3000');
  await eventuallyPasses(async () => {
    expect((await h1.tryCtl('route', 'ls')).stderr).toMatch(
      /^Node h3 serves no routes: haproxy is not installed.*\s*$/,
    );
  }, WAIT);
  await h3.shell('mv /root/haproxy /usr/sbin/');
  await allServe('blue');
  await eventuallyPasses(
    async () => expect(await h1.ctl('route', 'ls')).toMatch(/shop.test +web +3000 +3\/3 +self-signed +serving/),
    WAIT,
  );
  expect(await curl(h2, h3, 'client', '-H X-Forwarded-For:10.9.9.9')).toBe(h2.ip);
  expect(await h2.shell(`curl -si -H Host:shop.test ${h1.ip}/a`)).toMatch(/308.*location: https:\/\/shop.test\/a/s);
  await eventuallyPasses(async () => expect(await curl(h2, h1, 'api/orders')).toBe('api'), WAIT);
  await reaches('converged');
});

test('no request is lost in a canary, which gets its share, or in the rolling update after it', async () => {
  const seen = await during(async () => {
    const canary = ['--label-add', 'starling.update.canary=1', '--label-add', 'starling.route.canary=10'];
    await update(...canary, '--env-add', 'COLOUR=green');
    await reaches('held');
    expect(Math.abs((await answers(h1, 100)).filter((colour) => colour === 'green').length - 10)).toBeLessThan(4);
    expect(await h1.ctl('route', 'explain', 'shop.test/cart')).toMatch(/ready, canary +10%/);
    await h1.ctl('service', 'promote', 'web');
    await allServe('green');
    await reaches('converged');
  });
  expect(seen).toEqual(['200 blue', '200 green']);
});

test("clients of the other nodes lose no request when the leader's power is cut, and its proxy returns with it", async () => {
  const managers = () => h2.starling('node', 'ls', '--format', '{{.Hostname}} {{.ManagerStatus}}');
  const seen = await during(async () => {
    await allServe('green');
    expect(await managers()).toContain('h1 Leader');
    // The next swarmd of h2 never hears from h1, and must notice its loss all the same.
    await h2.exec('systemctl', 'stop', 'starling');
    await h1.crash();
    await h2.exec('systemctl', 'start', 'starling');
    await allServe('green', [h2, h3]);
    await eventuallyPasses(async () => expect(await managers()).toMatch(/h[23] Leader/), WAIT);
  });
  expect(seen).toEqual(['200 green']);
  expect(await h2.exec('journalctl', '--unit', 'starling')).not.toContain('a node answers again');
  await h1.boot();
  await allServe('green', [h1]);
});

test('no request is lost when a task dies while swarmd is stopped, and the next swarmd keeps the proxy', async () => {
  const before = await proxies(h2);
  const seen = await during(async () => {
    await h2.exec('systemctl', 'stop', 'starling');
    await h3.docker('kill', ...(await h3.containers('web')));
    await allServe('green', [h2]);
    await h2.exec('systemctl', 'start', 'starling');
    await eventually(() => h2.ctl('route', 'ls'), WAIT);
  });
  expect(seen).toEqual(['200 green']);
  expect(await proxies(h2)).toBe(before);
});

test('every proxy is gone once routes are disabled', async () => {
  await h2.ctl('route', 'disable');
  for (const host of lab.hosts)
    await eventually(
      async () => !(await proxies(host)) && (await host.tryExec('ls', '/run/starling-routes')).code !== 0,
      WAIT,
    );
});
