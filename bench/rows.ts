// Each measurement takes a new cluster, and gives one figure or more.
import { packagePath } from '../src/runtime/package.js';
import { attempt } from '../test/support/commands.js';
import { eventually } from '../test/support/wait.js';
import { median } from './figures.js';
import { isStarling, leaderPeakMegabytes } from './systems.js';

const LOAD_TIMEOUT_S = 900;

/** Runs a scenario of the load generator against a system. */
export async function load({ generator }, scenario, options = {}) {
  const settings = { timeout: LOAD_TIMEOUT_S, ...options };
  const flags = Object.entries(settings).flatMap(([name, value]) => [`--${name}`, String(value)]);
  const command = await generator([process.execPath, packagePath('bench/load/load.js'), scenario, '--keep', ...flags]);
  const { stdout, stderr } = await attempt(command, { timeout: (LOAD_TIMEOUT_S + 30) * 1000 });
  if (process.env.BENCH_VERBOSE) console.error(stdout.trim());
  const result = stdout ? JSON.parse(stdout) : { error: stderr };
  if (!result.ok) throw new Error(`${scenario}: ${result.error}`);
  return result;
}

export const MEASUREMENTS = {
  async latency(_, system) {
    return { latency: (await load(system, 'latency')).runningMs.p50 };
  },
  async writes(_, system) {
    const [one, many] = (await load(system, 'writes', { count: 100_000 })).rounds;
    return { oneCaller: one.perSecond, manyCallers: many.perSecond };
  },
  async passed(lab, system) {
    if (!isStarling(lab)) return {};
    const [one, many] = (await load(system, 'passed', { count: 100_000 })).rounds;
    return { onePassed: one.perSecond, manyPassed: many.perSecond };
  },
  async update(_, system) {
    return { update: (await load(system, 'update')).updateS };
  },
  async scale(_, system) {
    const { allRunningS, listTasksMs } = await load(system, 'scale');
    return { scale: allRunningS, list: median(listTasksMs), scaleMemory: await leaderPeakMegabytes(system) };
  },
  async busy(_, system) {
    const { allRunningS, ms, failedWrites, sessionDrops, sameLeader } = await load(system, 'busy');
    return {
      large: allRunningS,
      largeMemory: await leaderPeakMegabytes(system),
      ...Object.fromEntries(Object.entries(ms).map(([phase, { p99 }]) => [`${phase}P99`, p99])),
      mishaps: failedWrites + sessionDrops + (sameLeader ? 0 : 1),
    };
  },
  async huge(_, system) {
    const size = { agents: 5000, tasks: 150_000, services: 1500, hold: 60 };
    const { allRunningS, sessionDrops } = await load(system, 'scale', size);
    return { huge: allRunningS, hugeMemory: await leaderPeakMegabytes(system), hugeDrops: sessionDrops };
  },
  async failover(lab, system) {
    const crash = eventually(async () => (await system.docker('config', 'ls', '-q')).split('\n').length > 40).then(() =>
      lab.hosts[0].crash(),
    );
    const [{ longestGapMs }] = await Promise.all([load(system, 'probe', { seconds: 30 }), crash]);
    return { failover: longestGapMs / 1000 };
  },
};

export const FIGURES = {
  latency: { work: 'One service, from create to running', unit: 'ms' },
  oneCaller: { work: 'Writes from one caller', unit: '/s', moreIsBetter: true },
  manyCallers: { work: 'Writes from 64 callers', unit: '/s', moreIsBetter: true },
  onePassed: { work: 'Writes from one caller, through a follower', unit: '/s', moreIsBetter: true },
  manyPassed: { work: 'Writes from 64 callers, through a follower', unit: '/s', moreIsBetter: true },
  update: { work: 'Rolling update of 200 replicas, 10 at a time', unit: 's' },
  scale: { work: '10,000 tasks running on 100 agents', unit: 's' },
  list: { work: 'Listing those tasks', unit: 'ms' },
  scaleMemory: { work: "The leader's peak memory for them", unit: 'MB' },
  large: { work: '30,000 tasks of 300 services on 1,000 agents', unit: 's' },
  largeMemory: { work: "The leader's peak memory, with what follows", unit: 'MB' },
  deploymentP99: { work: '99 of 100 small writes, during that deployment', unit: 'ms' },
  listingP99: { work: 'During full listings', unit: 'ms' },
  snapshotsP99: { work: 'During snapshots', unit: 'ms' },
  returnP99: { work: 'During the return of every agent', unit: 'ms' },
  mishaps: { work: 'Failed writes, lost sessions and changes of leader', unit: '' },
  huge: { work: '150,000 tasks of 1,500 services on 5,000 agents', unit: 's' },
  hugeMemory: { work: "The leader's peak memory for them", unit: 'MB' },
  hugeDrops: { work: 'Sessions lost, by a minute later', unit: '' },
  failover: { work: 'No writes after the leader loses power', unit: 's' },
};
