// One table of situations, as swarmctl, the dashboard's feed, the metrics and the shipped alert rules each tell it.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { AccessTokensDefinition } from '../../src/api/starling.js';
import {
  RestartPolicy_RestartCondition as Restart,
  ServiceSpec,
  UpdateConfig_FailureAction,
} from '../../src/api/swarmkit.js';
import { Cluster } from '../../src/dashboard/web/cluster.js';
import { problemsOf } from '../../src/dashboard/web/problems.js';
import { packagePath } from '../../src/runtime/package.js';
import { freePort, LoopbackCluster } from '../support/cluster.js';
import { attempt, run } from '../support/commands.js';
import { formCluster } from '../support/daemon.js';
import { swarmctlOn } from '../support/swarmctl.js';
import { eventually, eventuallyPasses } from '../support/wait.js';

const [RUNS, FAILS, ENDS] = ['exec sleep 600', 'exit 1', 'exit 0'];
const JOB = { replicatedJob: { maxConcurrent: 1, totalCompletions: 1 } };
const TWO = { replicated: { replicas: 2 } };
const onFailure = (failureAction) => ({ ...TWO, update: { parallelism: 1, monitor: { seconds: 30 }, failureAction } });

/** `next` is the script that an update brings, once the first has run. Every alert comes with a need for attention. */
const SITUATIONS: Record<string, any> = {
  converged: { state: 'converged' },
  'crash-loop': { script: FAILS, state: 'crash-looping', alert: 'StarlingServiceCrashLooping' },
  'exits-for-ever': { script: ENDS, state: 'crash-looping', alert: 'StarlingServiceCrashLooping' },
  'fits-no-node': {
    spec: { global: {} },
    constraints: ['node.labels.disk==ssd'],
    state: 'waiting',
    alert: 'StarlingServiceBlocked',
  },
  canary: {
    spec: { ...TWO, update: { monitor: { nanos: 1e8 } } },
    labels: { 'starling.update.canary': '1' },
    next: 'exec sleep 601',
    state: 'held',
    attention: true,
  },
  paused: {
    spec: onFailure(UpdateConfig_FailureAction.PAUSE),
    next: FAILS,
    state: 'failed',
    alert: 'StarlingServiceFailed',
  },
  'rolled-back': {
    spec: { ...onFailure(UpdateConfig_FailureAction.ROLLBACK), rollback: { monitor: { nanos: 1e8 } } },
    next: FAILS,
    state: 'rolled-back',
    alert: 'StarlingUpdateRolledBack',
  },
  'completed-job': { spec: JOB, script: ENDS, restart: Restart.NONE, state: 'complete' },
  'idle-cron-job': {
    spec: JOB,
    script: ENDS,
    restart: Restart.NONE,
    labels: { 'starling.cron': '0 0 29 2 *' },
    state: 'scheduled',
  },
  'failed-job': { spec: JOB, script: FAILS, restart: Restart.NONE, state: 'failed', alert: 'StarlingJobFailed' },
  'failed-global-job': {
    spec: { globalJob: {} },
    script: FAILS,
    restart: Restart.NONE,
    state: 'failed',
    alert: 'StarlingJobFailed',
  },
  stopped: { spec: { replicated: { replicas: 0 } }, state: 'stopped' },
  'ended-well': { script: ENDS, restart: Restart.ON_FAILURE, state: 'complete' },
};
const names = Object.keys(SITUATIONS);
const eachService = (read) => Object.fromEntries(names.map((name) => [name, read(name)]));
const EXPECTED = eachService((name) => {
  const { state, alert, attention = alert !== undefined } = SITUATIONS[name];
  return [state, attention];
});

const cluster = new LoopbackCluster();
const { json } = swarmctlOn(() => cluster.nodes[0]);
const page = new Cluster();
const life = new AbortController();
const hasPromtool = await attempt(['promtool', '--version']).then(
  () => true,
  () => false,
);
let metricsAddress;

function specOf(name, script) {
  const { spec = { replicated: { replicas: 1 } }, labels, constraints, restart = Restart.ANY } = SITUATIONS[name];
  const task = {
    container: { image: 'shell:1', command: ['sh', '-c', script] },
    restart: { condition: restart, delay: { seconds: 1 } },
    placement: { constraints },
  };
  return ServiceSpec.create({ annotations: { name, labels }, task, ...spec });
}

async function follow(feed) {
  let rest = '';
  for await (const text of feed.body.pipeThrough(new TextDecoderStream())) {
    const lines = (rest + text).split('\n');
    rest = lines.pop();
    for (const line of lines) page.apply(JSON.parse(line));
  }
}

const rowOf = (name) => [...page.services.values()].find((row) => row.name === name);

/** The samples about services, by series. */
async function scrape() {
  const text = await (await fetch(`http://${metricsAddress}/metrics`)).text();
  const samples = [...text.matchAll(/^(starling_(?:service|job)_\S+) (\S+)$/gm)];
  return new Map(samples.map(([, series, value]) => [series, Number(value)]));
}

function statesIn(samples) {
  return eachService((name) => [
    [...samples.keys()]
      .flatMap((series) => series.match(`^starling_service_state\\{service="${name}",state="(.*)"`)?.[1] ?? [])
      .join(),
    samples.get(`starling_service_needs_attention{service="${name}"}`) === 1,
  ]);
}

beforeAll(async () => {
  const ui = `127.0.0.1:${await freePort()}`;
  metricsAddress = `127.0.0.1:${await freePort()}`;
  const daemon = await cluster.add('--listen-ui', ui, '--listen-metrics', metricsAddress);
  await formCluster(cluster.nodes);
  const { secret } = await daemon.client(AccessTokensDefinition).createAccessToken({ name: 'ann', role: 'viewer' });
  // The feed is open from the start, so it must follow every change.
  const headers = { authorization: `Bearer ${secret}` };
  follow(await fetch(`http://${ui}/api/feed`, { headers, signal: life.signal })).catch(() => {});
  await Promise.all(
    names.map(async (name) => {
      const { script = RUNS, next } = SITUATIONS[name];
      const { id: serviceId } = (await daemon.control.createService({ spec: specOf(name, script) })).service;
      if (!next) return;
      await eventually(() => rowOf(name)?.state === 'converged');
      await eventually(async () => {
        const { meta } = (await daemon.control.getService({ serviceId, insertDefaults: false })).service;
        return daemon.control.updateService({
          serviceId,
          serviceVersion: meta.version,
          rollback: 0,
          spec: specOf(name, next),
        });
      });
    }),
  );
});
afterAll(() => {
  life.abort();
  return cluster.destroy();
});

test('swarmctl, the feed and the metrics agree on every service', () =>
  eventuallyPasses(async () => {
    expect(eachService((name) => [rowOf(name).state, rowOf(name).needsAttention])).toEqual(EXPECTED);
    expect(statesIn(await scrape())).toEqual(EXPECTED);
    const told = ({ assessment }) => [assessment.state, assessment.needsAttention];
    const listed = await json('service ls');
    expect(eachService((name) => told(listed.find(({ spec }) => spec.annotations.name === name)))).toEqual(EXPECTED);
    for (const name of names) expect(told(await json(`service explain ${name}`)), name).toEqual(EXPECTED[name]);
  }));

test('the overview lists the services that need attention, each with a cause', () =>
  eventuallyPasses(() => {
    const listed = problemsOf(page).filter(({ tone, reason }) => tone !== 'busy' && reason);
    expect(listed.map(({ title }) => title.split(':')[0]).sort()).toEqual(
      names.filter((name) => EXPECTED[name][1]).sort(),
    );
  }));

test("the metrics give a job's times as the feed does", async () => {
  const samples = await scrape();
  const time = (metric, name) => Math.round(samples.get(`starling_job_${metric}_seconds{service="${name}"}`) * 1000);
  expect(time('last_success', 'completed-job')).toBe(rowOf('completed-job').job.lastSuccess);
  expect(time('last_failure', 'failed-job')).toBe(rowOf('failed-job').job.lastFailure);
  expect(time('next_run', 'idle-cron-job')).toBe(rowOf('idle-cron-job').job.nextRun);
  expect([time('last_failure', 'completed-job'), time('last_success', 'failed-job')]).toEqual([0, 0]);
});

test.skipIf(!hasPromtool)('the shipped rules, given that scrape, fire for the troubled services alone', async () => {
  let samples;
  await eventuallyPasses(async () => {
    samples = await scrape();
    expect(statesIn(samples)).toEqual(EXPECTED);
  });
  const firing = {
    expr: 'count by (alertname, service) (ALERTS{alertstate="firing"})',
    eval_time: '15m',
    exp_samples: names
      .filter((name) => SITUATIONS[name].alert)
      .map((name) => ({ labels: `{alertname="${SITUATIONS[name].alert}",service="${name}"}`, value: 1 })),
  };
  const series = [...samples].map(([series, value]) => ({ series, values: `${value}+0x20` }));
  const file = join(cluster.dir, 'scrape.test.yml');
  writeFileSync(
    file,
    JSON.stringify({
      rule_files: [packagePath('examples/prometheus/alerts.yml')],
      tests: [{ interval: '1m', input_series: series, promql_expr_test: [firing] }],
    }),
  );
  expect(await run(['promtool', 'test', 'rules', file])).toContain('SUCCESS');
});
