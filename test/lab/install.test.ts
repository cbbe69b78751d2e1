// Runs the commands of docs/installing.md. Three of them have stand-ins: see that page.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { packagePath } from '../../src/runtime/package.js';
import { run } from '../support/commands.js';
import { eventually } from '../support/wait.js';
import { Lab } from './support/lab.js';

const guide = readFileSync(packagePath('docs/installing.md'), 'utf8');
const [install, init, joinCluster, deploy, upgrade, ...rest] = [...guide.matchAll(/```sh\n(.*?)```/gs)].map(
  ([, text]) => text,
);
/** What the first block leaves in the shell for the others. */
const variables = install.match(/^(export |\w+=).*$/gm).join('\n');

/** Each host gets its own copy of the folders that an installation writes to. */
const PRIVATE_FOLDERS = `
mount -t tmpfs tmpfs "$(mktemp -d /run/layers.XXX)"
for folder in /etc /usr/local /var/lib; do
  layer=$(echo /run/layers.*)$folder
  mkdir -p $layer/upper $layer/work
  mount -t overlay overlay -o lowerdir=$folder,upperdir=$layer/upper,workdir=$layer/work $folder
done
ln -sf $HOST_DIR/docker.sock /var/run/docker.sock`;

let lab;

async function shell(host, script, env = {}) {
  const PATH = `${packagePath('test/lab/stand-ins')}:/usr/local/bin:${process.env.PATH}`;
  return run([...(await host.enter()), 'sh', '-ec', `cd ${lab.hosts[0].dir}\n${variables}\n${script}`], {
    env: { PATH, CHECKOUT: packagePath('.'), HOST_DIR: host.dir, ...env },
  });
}

beforeAll(async () => {
  lab = await Lab.up(3);
  await run(['npm', 'pack', '--ignore-scripts', '--pack-destination', lab.hosts[0].dir], { cwd: packagePath('.') });
  await Promise.all(lab.hosts.map((host) => shell(host, PRIVATE_FOLDERS)));
});
afterAll(() => lab?.down());

const GET = 'fetch(process.argv[1], { signal: AbortSignal.timeout(3000) }).then((r) => r.text()).then(console.log)';
const answers = (host) =>
  eventually(() => lab.hosts[0].exec(process.execPath, '-e', GET, `http://${host.ip}:8080`), 30_000);

test('the guide leads from bare hosts to a stack that answers', async () => {
  const [first, ...others] = lab.hosts;
  expect(rest).toEqual([]);
  await Promise.all(lab.hosts.map((host) => shell(host, install)));
  const TOKEN = (await shell(first, init)).split('\n').at(-1);
  await Promise.all(others.map((host) => shell(host, joinCluster, { TOKEN })));
  await shell(first, deploy);
  for (const host of lab.hosts) expect(await answers(host)).toMatch(/^\w+$/);
});

test('systemd finds nothing wrong with the unit', async () => {
  const verify = 'systemd-analyze verify --man=no /etc/systemd/system/starling.service 2>&1';
  const complaints = (await shell(lab.hosts[0], verify)).split('\n').filter((line) => line.includes('starling'));
  expect(complaints).toEqual([]);
});

test('a rolling upgrade restarts no task', async () => {
  const containers = () => Promise.all(lab.hosts.map((host) => host.containers('hello_web')));
  const tasks = () => shell(lab.hosts[0], 'docker service ps --quiet hello_web | sort');
  const before = [await containers(), await tasks()];
  for (const host of lab.hosts) {
    await shell(host, upgrade);
    await eventually(
      async () => (await shell(host, 'docker node ls')).match(/Ready +Active +(Leader|Reachable)/g).length === 3,
    );
    expect(readFileSync(join(host.dir, 'swarmd.log'), 'utf8')).toContain('resumed');
  }
  expect([await containers(), await tasks()]).toEqual(before);
  for (const host of lab.hosts) await answers(host);
});
