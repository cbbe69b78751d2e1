import { expect, test } from 'vitest';
import { handFilledCluster, readyNode, replicatedService, taskOf } from '../../test/support/dashboard.js';
import { simulatedRuntime } from '../../test/support/runtime.js';
import { HostMetersDefinition, Rollout_Phase } from '../api/starling.js';
import { Cluster as ClusterObject, EngineDescription, NodeStatus_State, TaskState } from '../api/swarmkit.js';
import { toTimestamp } from '../api/time.js';
import { JOB_RUNS } from '../model/assess/job-runs.js';
import { BACKUPS, backupStatus, CLUSTER } from '../model/backups.js';
import { DISK_SHORT_LABEL } from '../model/disk-space.js';
import { newRollout, ROLLOUTS } from '../model/rollout.js';
import { childController } from '../runtime/signals.js';
import { Feed, MAX_BACKLOG, MAX_PAGES } from './feed.js';
import { HEARTBEAT_MS } from './protocol.js';
import { checkDashboardSettings } from './serve.js';
import { Cluster } from './web/cluster.js';
import { problemsOf } from './web/problems.js';

const DAY_MS = 86_400_000;
const web = replicatedService('web', 2);

/** `read` takes messages into the page's own model, as the browser does. */
async function watched() {
  const runtime = simulatedRuntime();
  const { clock } = runtime;
  const { solo, store, channel, channelOf } = handFilledCluster(runtime);
  const write = (change) => clock.run(solo.head.transact(change));
  await write((tx) => {
    for (const id of ['a', 'b']) tx.create('node', readyNode(id));
    tx.create('service', web);
    tx.create('task', taskOf(web, 1, 'a'));
    tx.create('task', taskOf(web, 2, 'b'));
  });
  const life = childController();
  const feed = new Feed(runtime, store, channel, life.signal);
  const messages = feed.open(undefined, life.signal)[Symbol.asyncIterator]();
  const page = new Cluster();
  async function read(count = 1) {
    const { value } = await clock.run(messages.next());
    if (value) page.apply(value);
    return count > 1 ? read(count - 1) : value;
  }
  expect(await read(2)).toMatchObject({ complete: true });
  await read();
  const put = (kind, object) =>
    write((tx) => (tx.get(kind, object.id) ? tx.update(kind, object) : tx.create(kind, object)));
  return {
    clock,
    random: runtime.random,
    feed,
    life,
    page,
    read,
    write,
    put,
    channelOf,
    titles: () => problemsOf(page).map(({ title }) => title),
  };
}

test('a node that goes down is named, and so is the service that it leaves short', async () => {
  const { page, read, put, titles } = await watched();
  expect([titles(), page.byNode.load('b')]).toEqual([[], { tasks: 1, cpu: 0.25, memory: 2 ** 30 }]);
  await put('node', {
    ...readyNode('b'),
    status: { state: NodeStatus_State.DOWN, message: 'heartbeat failure', addr: '' },
  });
  await read();
  expect(problemsOf(page)).toMatchObject([
    { title: 'b is down', reason: 'Heartbeat failure' },
    { title: 'web: waiting, 1 of 2 ready', reason: 'Its node is down' },
  ]);
  expect(page.events[0]).toMatchObject({ name: 'b', text: 'is down: heartbeat failure', tone: 'bad' });
});

const serviceWith = (id, spec, labels = {}) =>
  replicatedService(id, 0, { spec: { task: web.spec.task, annotations: { name: id, labels }, ...spec } });

test('a crash loop is named while its task happens to run, and time alone clears it', async () => {
  const { clock, page, read, put, titles } = await watched();
  for (const id of ['a1', 'a2', 'a3'])
    await put('task', taskOf(web, 3, 'a', { id, state: TaskState.FAILED, err: 'exit 1', time: clock.now() }));
  await put('task', taskOf(web, 3, 'a', { time: clock.now() }));
  await put('service', replicatedService('web', 3));
  await read();
  expect(problemsOf(page)).toMatchObject([
    { title: 'web: keeps restarting, 3 of 3 ready', reason: expect.stringContaining('exit 1') },
  ]);
  await clock.advance(11_000);
  await read();
  expect(titles()).toEqual([]);
});

test('a global service follows nodes that hold none of its tasks', async () => {
  const { page, read, put } = await watched();
  const task = { ...web.spec.task, placement: { constraints: ['node.labels.disk==ssd'] } };
  await put('service', serviceWith('agent', { global: {}, task }));
  await read();
  expect(problemsOf(page)).toMatchObject([{ tone: 'bad', title: 'agent: waiting', reason: 'No node is eligible' }]);
  await put('node', {
    ...readyNode('a'),
    spec: { annotations: { name: '', labels: { disk: 'ssd' }, indices: [] }, availability: 0 },
  });
  await read();
  expect(page.services.get('agent')).toMatchObject({ state: 'progressing', desired: 1, needsAttention: false });
});

test('a service follows what it depends on', async () => {
  const { page, read, put } = await watched();
  const app = serviceWith('app', { replicated: { replicas: 1 } }, { 'starling.depends-on': 'db' });
  const db = replicatedService('db', 1);
  const reasonAfter = async (kind, object) => {
    await put(kind, object);
    await read();
    return page.services.get('app').reason;
  };
  await put('service', app);
  const pending = taskOf(app, 1, '', { state: TaskState.PENDING, err: 'held up' });
  expect(await reasonAfter('task', pending)).toBe('waiting for service db to be created');
  expect(await reasonAfter('service', db)).toBe('waiting for service db to be healthy');
  expect(await reasonAfter('task', taskOf(db, 1, 'a'))).toBe('held up');
});

test("a service follows its records, and a job's next run moves on", async () => {
  const { clock, random, page, read, put, write } = await watched();
  const job = { replicatedJob: { maxConcurrent: 1, totalCompletions: 1 } };
  await put('service', serviceWith('nightly', job, { 'starling.cron': '* * * * *' }));
  await read();
  const { nextRun } = page.services.get('nightly').job;
  const rollout = newRollout({ phase: Rollout_Phase.ROLLED_BACK, cause: 'it crashed' });
  await write((tx) => {
    ROLLOUTS.put(tx, random, 'web', { format: 1, specVersion: 0, rollout });
    JOB_RUNS.put(tx, random, 'nightly', { format: 1, lastSuccess: toTimestamp(5000) });
  });
  await read();
  expect(page.services.get('web')).toMatchObject({ status: 'Rolled back', reason: 'it crashed' });
  expect(page.services.get('nightly').job).toMatchObject({ lastSuccess: 5000 });
  await clock.advance(60_000);
  await read();
  expect(page.services.get('nightly').job.nextRun).toBe(nextRun + 60_000);
});

test('only a certificate that should have been renewed is a problem', async () => {
  const { page, titles } = await watched();
  const withDaysLeft = (id, days) => ({
    ...page.nodes.get(id),
    certificate: { from: page.now - (90 - days) * DAY_MS, until: page.now + days * DAY_MS },
  });
  const vitals = { ...page.vitals, root: { from: 0, until: page.now + 30 * DAY_MS } };
  page.apply({
    now: page.now,
    vitals,
    rows: [
      ['node', withDaysLeft('a', 20)],
      ['node', withDaysLeft('b', 5)],
    ],
  });
  expect(titles()).toEqual(['The root certificate expires in 30 days', 'b has not renewed its certificate']);
});

test('a page that was not reading gets each row once, as it is now', async () => {
  const { page, read, put, write } = await watched();
  for (let i = 0; i < 50; i++) await put('task', taskOf(web, 1, 'a', { err: `try ${i}` }));
  await write((tx) => tx.remove('task', 'web.2'));
  const { rows } = await read();
  expect(rows).toMatchObject([
    ['task', { error: 'try 49' }],
    ['service', { ready: 1 }],
    ['task', 'web.2'],
  ]);
  expect([page.tasks.size, page.byNode.load('b').tasks]).toEqual([1, 0]);
});

test('a page that falls too far behind is cut off', async () => {
  const { read, write } = await watched();
  const [batch, template] = [
    Array.from({ length: 5000 }, (_, i) => i),
    { ...taskOf(web, 0, '', { state: TaskState.NEW }), spec: undefined },
  ];
  for (let round = 0; round * batch.length <= MAX_BACKLOG; round++) {
    await write((tx) => batch.map((i) => tx.create('task', { ...template, id: `${round}-${i}` })));
    await write((tx) => batch.map((i) => tx.remove('task', `${round}-${i}`)));
  }
  expect(await read()).toBeUndefined();
});

test('a quiet feed still speaks, takes only so many pages, and leaves no timer', async () => {
  const { clock, feed, life, read } = await watched();
  const before = clock.monotonic();
  await read(3);
  expect(clock.monotonic() - before).toBeLessThanOrEqual(3 * HEARTBEAT_MS);
  for (let i = 1; i < MAX_PAGES; i++) feed.open(undefined, life.signal);
  expect(() => feed.open(undefined, life.signal)).toThrow('too many dashboards');
  life.abort();
  await clock.advance(10_000);
  expect(clock.pendingTimers).toBe(0);
});

test('a host reports only its own load, and is asked only while a page is open', async () => {
  const { clock, life, page, read, channelOf } = await watched();
  const meters = channelOf('a').client(HostMetersDefinition);
  let asked = 0;
  void (async () => {
    for await (const _ of meters.listenMeterRequests({})) {
      asked++;
      await meters.reportHostUsage({ nodeId: 'b', cpu: 0.5, memory: Number.POSITIVE_INFINITY });
    }
  })();
  await clock.advance(5000);
  await read();
  expect(page.vitals.usage).toEqual({ a: [0.5, 1] });
  life.abort();
  await clock.advance();
  asked = 0;
  await clock.advance(60_000);
  expect(asked).toBe(0);
});

test('off loopback the dashboard needs TLS', () => {
  for (const listen of [':9000', '0.0.0.0:9000', '192.0.2.1:9000', '127.0.0.1.example:9000']) {
    expect(() => checkDashboardSettings({ listen })).toThrow('add --ui-tlscert and --ui-tlskey');
  }
  expect(checkDashboardSettings({ listen: '[::1]:9000' })).toEqual({ host: '::1', port: 9000 });
  expect(() => checkDashboardSettings({ listen: ':9000', certFile: '/missing', keyFile: '/missing' })).toThrow(
    '/missing',
  );
});

test('a node that is short of disk needs attention', async () => {
  const { read, put, titles } = await watched();
  const node = readyNode('a');
  const engine = EngineDescription.create({ labels: { [DISK_SHORT_LABEL]: '9 MiB of 900 MiB free at /d' } });
  await put('node', { ...node, description: { ...node.description, engine } });
  await read();
  expect(titles()).toEqual(['a is short of disk']);
});

test('a failed backup of a service or of the cluster needs attention, with no other change', async () => {
  const { page, random, read, write, put } = await watched();
  const scheduled = (spec) => ({
    ...spec,
    annotations: { ...spec.annotations, labels: { 'starling.backup.schedule': '@yearly' } },
  });
  await put('service', { ...web, spec: scheduled(web.spec) });
  await put('cluster', ClusterObject.fromPartial({ id: 'c', spec: scheduled({ annotations: { name: 'default' } }) }));
  await read();
  await write((tx) => {
    for (const subject of [web.id, CLUSTER]) BACKUPS.put(tx, random, subject, backupStatus({ error: 'no route' }));
  });
  await read(5);
  expect(problemsOf(page).map(({ title, reason }) => [title.split(':')[0], reason.includes('no route')])).toEqual([
    ["The cluster's backup needs attention", true],
    ['web', true],
  ]);
});
