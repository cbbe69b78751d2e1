// What only a whole, current host can show. h1 is set up as Docker 29 comes, and h2 as with its nftables backend.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { DebianHosts } from '../lab/support/hosts.js';
import { eventually, eventuallyPasses } from '../support/wait.js';

let lab, h1, h2;

async function reconfigure(host, settings, script = '') {
  await host.shell(`
    systemctl stop docker.socket docker
    echo '${JSON.stringify(settings)}' >/etc/docker/daemon.json
    ${script}
    systemctl daemon-reload
    systemctl start docker
    docker -H unix:///run/docker.sock import -c 'CMD ["sh"]' ${host.dir}/../busybox.tar localhost:5999/busybox`);
}

beforeAll(async () => {
  lab = await DebianHosts.up(2);
  [h1, h2] = lab.hosts;
  await Promise.all([
    reconfigure(
      h1,
      { features: { 'containerd-snapshotter': true } },
      `mkdir /etc/systemd/system/docker.service.d
      printf '[Service]\\nEnvironment=DOCKER_MIN_API_VERSION=1.44\\n' >/etc/systemd/system/docker.service.d/api.conf`,
    ),
    reconfigure(
      h2,
      { iptables: false, ip6tables: false, 'ip-forward': false },
      `nft flush ruleset
      sysctl net.ipv4.ip_forward=0
      nft 'table inet firewall { chain forward { type filter hook forward priority 0; policy drop; }; }'`,
    ),
  ]);
  await lab.formCluster({ managers: 1, workers: 1, settings: { 'allow-privileged': true } });
});
afterAll(() => lab?.down());

const IMAGE = 'localhost:5999/busybox';

/** Starts a service on the host, and gives a way to run scripts in its container. */
async function start(host, name, flags, command = 'sleep 3600') {
  await h1.shell(`docker service create --detach --no-resolve-image --restart-condition none --name ${name} \
    --constraint node.hostname==${host.name} ${flags} ${IMAGE} ${command}`);
  const status = () => h1.starling('service', 'ps', '--no-trunc', '--format', '{{.CurrentState}} {{.Error}}', name);
  await eventuallyPasses(async () => expect(await status()).toMatch(/^(Running|Failed|Rejected)/), 30_000);
  expect(await status()).toMatch(/^Running/);
  const [id] = await host.containers(name);
  return (script) => host.starling('exec', id, 'sh', '-c', `{ ${script}; } 2>&1; true`);
}

test('a privileged task mounts a file system', async () => {
  const inside = await start(h1, 'privileged', '--label starling.privileged=true');
  expect(await inside('mount -t tmpfs none /tmp && echo mounted')).toBe('mounted');
});

test('the fields that need Docker 23 or later take effect', async () => {
  await h1.shell(`docker run --rm -v data:/data ${IMAGE} sh -c 'mkdir /data/part; echo within >/data/part/file'`);
  const health = '--health-cmd true --health-interval 1h --health-start-period 1h --health-start-interval 200ms';
  const inside = await start(h1, 'newer', `${health} --mount src=data,dst=/data,volume-subpath=part`);
  expect(await inside('cat /data/file')).toBe('within');
});

test("a client older than the Engine's oldest API version is served", async () => {
  const old = (socket, ...args) => h1.tryExec('DOCKER_API_VERSION=1.30', 'docker', '-H', `unix://${socket}`, ...args);
  expect((await old('/run/docker.sock', 'ps')).stderr).toContain('too old');
  const ran = await old('/run/starling.sock', 'run', '--rm', IMAGE, 'echo', 'hello');
  expect(ran).toMatchObject({ code: 0, stdout: expect.stringMatching(/^hello/) });
  expect((await old('/run/starling.sock', 'images')).stdout).toContain(IMAGE);
});

test('buildx builds through the socket', async () => {
  await h1.shell(`mkdir /root/app; cd /root/app; echo built >file; printf 'FROM scratch\\nCOPY file /\\n' >Dockerfile
    docker buildx build --output out .`);
  expect(await h1.exec('cat', '/root/app/out/file')).toBe('built');
});

test("without Docker's iptables rules the mesh names what is in its way, and works once that is put right", async () => {
  await start(h2, 'web', '--publish 8080:80', "sh -c 'echo hello >/tmp/index.html; httpd -f -h /tmp'");
  const get = () => h1.exec('curl', '--silent', '--fail', '--max-time', '1', `http://${h2.ip}:8080/`);
  await expect(get()).rejects.toThrow();
  await eventuallyPasses(async () => {
    expect(await h2.log()).toMatch(/IP forwarding is off.*inet firewall forward.* drops forwarded packets/s);
  }, 70_000);
  expect(await h1.log()).not.toContain('may not reach');
  await h2.shell(`sysctl net.ipv4.ip_forward=1
    for way in iifname oifname; do nft add rule inet firewall forward $way starling0 accept; done`);
  expect(await eventually(get, 15_000)).toBe('hello');
  // An Engine that has changed over from iptables leaves this policy behind.
  await h2.shell('iptables -P FORWARD DROP');
  expect(await eventually(get, 15_000)).toBe('hello');
});
