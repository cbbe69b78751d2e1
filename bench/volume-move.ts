// Moves a volume of 1 GB between two hosts, 1% of which changes during the first copy, and times plain rsync on the
// same data. It needs root, and the image of test/lab/support/hosts.sh.
// Usage: npm run build && npx tsx bench/volume-move.ts [ROUNDS]
import { DebianHosts } from '../test/lab/support/hosts.js';
import { eventually } from '../test/support/wait.js';

const [rounds = 3] = process.argv.slice(2).map(Number);
const DATA = '/var/lib/docker/volumes/data/_data';
const [FILES, FILE_BYTES, PAGE_BYTES] = [100, 10_000_000, 8192];

/** Every file changes, in pages that are spread over it, as a database's do. */
const CHANGE = `const fs = require("fs");
  for (const name of fs.readdirSync(".")) {
    const file = fs.openSync(name, "r+");
    for (let at = 0; at < ${FILE_BYTES - PAGE_BYTES}; at += ${100 * PAGE_BYTES}) fs.writeSync(file, crypto.randomBytes(${PAGE_BYTES}), 0, ${PAGE_BYTES}, at);
  }`;
/** The task takes its time to stop, in which the change is made. The downtime runs from its exit. */
const TASK = `trap 'touch /signals/stopping; until [ -e /signals/changed ]; do sleep 0.02; done; exit' TERM; sleep 1d & wait`;

const median = (values: number[]): number => Number(values.toSorted((a, b) => a - b)[values.length >> 1]?.toFixed(2));

const lab = await DebianHosts.up(2);
try {
  await lab.formCluster({ managers: 1, workers: 1 });
  const [manager] = lab.hosts;
  const signals = manager.dir;
  const mounts = `--mount source=data,target=/data --mount type=bind,source=${signals},target=/signals`;
  const options = `--detach --no-resolve-image --name db --label starling.volumes=sticky --stop-grace-period 1m ${mounts}`;
  await manager.starling('service', 'create', ...options.split(' '), 'busybox', 'sh', '-c', TASK);
  const containerOn = async (host) => (await host.containers('db'))[0];
  const timeOf = async (host, id, field) =>
    Date.parse(await host.docker('inspect', '--format', `{{.State.${field}}}`, id));
  let [from, to] = await eventually(async () => {
    const [first, second] = await Promise.all(lab.hosts.map(containerOn));
    return first ? lab.hosts : second && lab.hosts.toReversed();
  });
  await from.shell(`cd ${DATA}; for i in $(seq ${FILES}); do head -c ${FILE_BYTES} /dev/urandom >$i; done; sync -f .`);
  await manager.shell(`ssh-keygen -q -N '' -t ed25519 -f ${signals}/key`);
  for (const host of lab.hosts)
    await host.shell(`mkdir -p /root/.ssh; cp ${signals}/key.pub /root/.ssh/authorized_keys`);

  const figures = { plainRsyncSeconds: [], firstCopySeconds: [], downSeconds: [] } as Record<string, number[]>;
  for (let round = 0; round < rounds; round++, [from, to] = [to, from]) {
    const ssh = `ssh -i ${signals}/key -o StrictHostKeyChecking=no`;
    const began = performance.now();
    // Ours is on the disk when it ends, so this one must be too.
    await from.shell(`rsync -aHAXS -e '${ssh}' ${DATA}/ ${to.ip}:/var/lib/docker/plain`);
    await to.shell('sync -f /var/lib/docker');
    figures.plainRsyncSeconds.push((performance.now() - began) / 1000);
    await to.shell(`rm -rf /var/lib/docker/plain ${signals}/stopping ${signals}/changed`);

    const old = await containerOn(from);
    await manager.ctl('volume', 'move', 'data', '--to', to.name, '--detach');
    await from.shell(
      `until [ -e ${signals}/stopping ]; do sleep 0.1; done; cd ${DATA}; node -e '${CHANGE}'; touch ${signals}/changed`,
    );
    await to.shell(
      `until [ -n "$(curl -s --unix-socket /run/docker.sock localhost/containers/json | grep db)" ]; do sleep 0.5; done`,
    );
    const started = await timeOf(to, await containerOn(to), 'StartedAt');
    figures.downSeconds.push((started - (await timeOf(from, old, 'FinishedAt'))) / 1000);
    const lines = (await manager.exec('journalctl', '--output', 'short-unix', '--unit', 'starling')).split('\n');
    const at = (phase: string): number =>
      Number.parseFloat(lines.findLast((line) => line.includes(`volume move: ${phase}`)));
    figures.firstCopySeconds.push(at('stopping') - at('copying'));
    console.error({ rest: at('verifying') - at('finishing'), verify: at('done') - at('verifying'), ...figures });
    await manager.ctl('volume', 'prune', 'data');
  }
  const medians = Object.fromEntries(Object.entries(figures).map(([name, values]) => [name, median(values)]));
  const ratio = median(figures.firstCopySeconds.map((value, round) => value / figures.plainRsyncSeconds[round]));
  console.log(JSON.stringify({ rounds, ...medians, firstCopyOverPlain: ratio }));
} finally {
  await lab.down();
}
