// Moves a volume of 1 GB between two hosts, 1% of which changes during the first copy, and times plain rsync on the
// same data. It needs root, and the image of test/lab/support/hosts.sh.
// Usage: npm run build && npx tsx bench/volume-move.ts [ROUNDS]
import { writeFileSync } from 'node:fs';
import { loadavg } from 'node:os';
import { DebianHosts } from '../test/lab/support/hosts.js';
import { eventually } from '../test/support/wait.js';
import { CHANGE, daemonConfig, FILL, medians, seconds } from './volume-data.js';

const [rounds = 3] = process.argv.slice(2).map(Number);
const PLAIN = '/var/lib/docker/plain';
const DATA = '/var/lib/docker/volumes/data/_data';

/** The task takes its time to stop, in which the change is made. The downtime runs from its exit. */
const TASK = `trap 'touch /signals/stopping; until [ -e /signals/changed ]; do sleep 0.02; done; exit' TERM; sleep 1d & wait`;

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
  await from.shell(`cd ${DATA}; ${FILL}`);
  writeFileSync(`${signals}/rsyncd.conf`, daemonConfig(PLAIN));
  for (const host of lab.hosts)
    await host.exec('systemd-run', 'rsync', '--daemon', '--no-detach', `--config=${signals}/rsyncd.conf`);

  const figures = [];
  for (let round = 0; round < rounds; round++, [from, to] = [to, from]) {
    await to.shell(`mkdir ${PLAIN}; until rsync rsync://127.0.0.1/; do sleep 0.1; done`);
    const plainRsync = await seconds(async () => {
      await from.shell(`rsync -aHAXS ${DATA}/ rsync://${to.ip}/plain`);
      await to.shell(`sync -f ${PLAIN}`);
    });
    await to.shell(`rm -rf ${PLAIN} ${signals}/stopping ${signals}/changed`);

    const old = await containerOn(from);
    const moved = manager.ctl('volume', 'move', 'data', '--to', to.name);
    await from.shell(
      `until [ -e ${signals}/stopping ]; do sleep 0.1; done; cd ${DATA}; ${CHANGE}; touch ${signals}/changed`,
    );
    await moved;
    const started = await timeOf(to, await eventually(() => containerOn(to)), 'StartedAt');
    const down = (started - (await timeOf(from, old, 'FinishedAt'))) / 1000;
    const lines = (await manager.exec('journalctl', '--output', 'short-unix', '--unit', 'starling')).split('\n');
    const at = (phase: string): number =>
      Number.parseFloat(lines.findLast((line) => line.includes(`volume move: ${phase}`)));
    const firstCopy = at('stopping') - at('copying');
    const [rest, verify] = [at('verifying') - at('finishing'), at('done') - at('verifying')];
    const [load] = loadavg();
    figures.push({ plainRsync, firstCopy, firstCopyOverPlain: firstCopy / plainRsync, rest, verify, down, load });
    console.error(JSON.stringify(figures.at(-1)));
    await manager.ctl('volume', 'prune', 'data');
  }
  console.log(JSON.stringify({ rounds, ...medians(figures) }));
} finally {
  await lab.down();
}
