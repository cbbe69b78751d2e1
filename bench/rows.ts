// Each measurement takes a new cluster, and gives one figure or more.
import { setTimeout as sleep } from 'node:timers/promises';
import { packagePath } from '../src/runtime/package.js';
import { attempt } from '../test/support/commands.js';
import { eventually } from '../test/support/wait.js';
import { median } from './figures.js';
import { leaderPeakMegabytes } from './systems.js';

const LOAD_TIMEOUT_S = 900;

/** Runs a scenario of the load generator from h4. */
export async function load({ hosts }, { tokens }, scenario, options = {}) {
  const addr = hosts
    .slice(0, 3)
    .map(({ ip }) => `${ip}:2377`)
    .join(',');
  const settings = {
    addr,
    'manager-token': tokens.manager,
    'worker-token': tokens.worker,
    timeout: LOAD_TIMEOUT_S,
    ...options,
  };
  const flags = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, String(value)]);
  const command = [
    ...(await hosts[3].enter()),
    process.execPath,
    packagePath('bench/load/load.js'),
    scenario,
    '--keep',
    ...flags,
  ];
  const { stdout, stderr } = await attempt(command, { timeout: (LOAD_TIMEOUT_S + 30) * 1000 });
  if (process.env.BENCH_VERBOSE) console.error(stdout.trim());
  const result = stdout ? JSON.parse(stdout) : { error: stderr };
  if (!result.ok) throw new Error(`${scenario}: ${result.error}`);
  return result;
}

/** From the request until the Engines show 30 running containers of the image. */
async function untilContainersRun({ hosts }, image, request) {
  const start = Date.now();
  await request();
  const running = await eventually(async () => {
    await sleep(500);
    const found = await Promise.all(
      hosts.slice(0, 3).map(async (host) => ({
        host,
        ids: (await host.docker('ps', '-q', '--filter', `ancestor=${image}`)).split('\n').filter(Boolean),
      })),
    );
    return found.flatMap(({ ids }) => ids).length === 30 && found;
  }, 300_000);
  const starts = await Promise.all(
    running.map(({ host, ids }) => host.docker('inspect', '--format', '{{.State.StartedAt}}', ...ids)),
  );
  return (Math.max(...starts.join('\n').split('\n').map(Date.parse)) - start) / 1000;
}

export const MEASUREMENTS = {
  async latency(lab, system) {
    return { latency: (await load(lab, system, 'latency')).runningMs.p50 };
  },
  async writes(lab, system) {
    const [one, many] = (await load(lab, system, 'writes', { count: 100_000 })).rounds;
    return { oneCaller: one.perSecond, manyCallers: many.perSecond };
  },
  async update(lab, system) {
    return { update: (await load(lab, system, 'update')).updateS };
  },
  async scale(lab, system) {
    const { allRunningS, listTasksMs } = await load(lab, system, 'scale');
    return { scale: allRunningS, list: median(listTasksMs), scaleMemory: await leaderPeakMegabytes(system) };
  },
  async large(lab, system) {
    const { allRunningS } = await load(lab, system, 'scale', { agents: 1000, tasks: 30_000, services: 300 });
    return { large: allRunningS, largeMemory: await leaderPeakMegabytes(system) };
  },
  async busy(lab, system) {
    const { ms, failedWrites, sessionDrops, sameLeader } = await load(lab, system, 'busy');
    return {
      ...Object.fromEntries(Object.entries(ms).map(([phase, { p99 }]) => [`${phase}P99`, p99])),
      mishaps: failedWrites + sessionDrops + (sameLeader ? 0 : 1),
    };
  },
  async huge(lab, system) {
    const size = { agents: 5000, tasks: 150_000, services: 1500, hold: 60 };
    const { allRunningS, sessionDrops } = await load(lab, system, 'scale', size);
    return { huge: allRunningS, hugeMemory: await leaderPeakMegabytes(system), hugeDrops: sessionDrops };
  },
  async failover(lab, system) {
    const crash = eventually(async () => (await system.docker('config', 'ls', '-q')).split('\n').length > 40).then(() =>
      lab.hosts[0].crash(),
    );
    const [{ longestGapMs }] = await Promise.all([load(lab, system, 'probe', { seconds: 30 }), crash]);
    return { failover: longestGapMs / 1000 };
  },
  async containers(lab, { docker }) {
    const flags = ['--detach', '--quiet', '--no-resolve-image'];
    const create = ['--name', 'web', '--replicas', '30', '--update-parallelism', '10', '--stop-signal', 'SIGKILL'];
    return {
      containers: await untilContainersRun(lab, 'busybox:latest', () =>
        docker('service', 'create', ...flags, ...create, 'busybox:latest', 'sleep', '3600'),
      ),
      containerUpdate: await untilContainersRun(lab, 'busybox:v2', () =>
        docker('service', 'update', ...flags, '--image', 'busybox:v2', 'web'),
      ),
    };
  },
};

/** `target` is how many times better than stock we mean to be. `atMost` is a limit, whatever stock does. */
export const FIGURES = {
  latency: { work: 'One service, from create to running', unit: 'ms', target: 10 },
  oneCaller: { work: 'Writes from one caller', unit: '/s', target: 2, moreIsBetter: true },
  manyCallers: { work: 'Writes from 64 callers', unit: '/s', target: 10, moreIsBetter: true },
  update: { work: 'Rolling update of 200 replicas, 10 at a time', unit: 's', target: 10 },
  scale: { work: '10,000 tasks running on 100 agents', unit: 's', target: 5 },
  list: { work: 'Listing those tasks', unit: 'ms', target: 1 },
  scaleMemory: { work: "The leader's peak memory for them", unit: 'MB', target: 1 },
  large: { work: '30,000 tasks of 300 services on 1,000 agents', unit: 's', target: 5 },
  largeMemory: { work: "The leader's peak memory for them", unit: 'MB', target: 1 },
  deploymentP99: { work: '99 of 100 small writes, during that deployment', unit: 'ms', atMost: 250 },
  listingP99: { work: 'During full listings', unit: 'ms', atMost: 250 },
  snapshotsP99: { work: 'During snapshots', unit: 'ms', atMost: 250 },
  returnP99: { work: 'During the return of every agent', unit: 'ms', atMost: 250 },
  mishaps: { work: 'Failed writes, lost sessions and changes of leader', unit: '', atMost: 0 },
  huge: { work: '150,000 tasks of 1,500 services on 5,000 agents', unit: 's' },
  hugeMemory: { work: "The leader's peak memory for them", unit: 'MB' },
  hugeDrops: { work: 'Sessions lost, by a minute later', unit: '', atMost: 0 },
  failover: { work: 'No writes after the leader loses power', unit: 's', target: 5 },
  containers: { work: '30 containers on 3 hosts, from create to running', unit: 's', target: 1 },
  containerUpdate: { work: 'Their rolling update, 10 at a time', unit: 's', target: 1 },
};
