import { expect, test } from 'vitest';
import { readyNode, replicatedService, taskOf } from '../../test/support/dashboard.js';
import { simulatedRuntime } from '../../test/support/runtime.js';
import { soloStore, soloTerm } from '../../test/support/store.js';
import { Node, Resource, TaskState } from '../api/swarmkit.js';
import { toMillis } from '../api/time.js';
import { EventRecorder } from '../manager/events/recorder.js';
import { EVENT_PAGES, eventsIn, LANE_BYTES, storedEvents } from '../model/events/pages.js';
import { EventHistory, TASKS_PER_SERVICE } from './event-history.js';
import { Store } from './store.js';

const forever = new AbortController().signal;
const web = replicatedService('web', 2, {
  spec: { annotations: { name: 'web', labels: { 'com.docker.stack.namespace': 'shop' } } },
});
const told = (events) => events.map(({ name, text }) => `${name} ${text}`);

function cluster() {
  const runtime = simulatedRuntime();
  const { clock } = runtime;
  const solo = soloStore(runtime);
  const history = new EventHistory(clock, solo.store, forever);
  const lead = () => new EventRecorder(soloTerm(runtime, solo), history);
  const write = (change) => clock.run(solo.head.transact(change));
  const stored = () => storedEvents(solo.store.committed);
  function replayed(entries = solo.entries) {
    const store = new Store(runtime);
    const again = new EventHistory(clock, store, forever, { isLive: () => false, isBeingStored: () => false });
    for (const [at, entry] of entries.entries()) store.apply(at + 1, entry);
    return again.after(0);
  }
  return { runtime, clock, solo, history, lead, recorder: lead(), write, stored, replayed };
}

test('a removal keeps its time through a replay and a snapshot, and then nothing more is written', async () => {
  const { runtime, clock, solo, write, stored, replayed } = cluster();
  await write((tx) => tx.create('service', web));
  await clock.advance(60_000);
  await write((tx) => tx.remove('service', web.id));
  const [removedAt, beforeStoring] = [clock.now(), [...solo.entries]];
  await clock.advance(1000);
  const entries = solo.entries.length;
  await clock.advance(3_600_000);
  expect(solo.entries.length).toBe(entries);
  expect(stored()).toMatchObject([
    { action: 'create', stack: 'shop' },
    { action: 'remove', stack: 'shop', approximate: false },
  ]);
  expect(toMillis(stored()[1].time)).toBe(removedAt);
  expect(replayed()).toEqual(stored());

  const store = new Store(runtime);
  const restored = new EventHistory(clock, store, forever);
  await clock.run(store.restore(solo.store.index, Buffer.concat(await clock.run(solo.store.snapshot()))));
  expect(restored.after(0)).toEqual(stored());

  const guessed = replayed(beforeStoring)[1];
  expect([guessed.approximate, toMillis(guessed.time) <= removedAt]).toEqual([true, true]);
});

test('a lone change is stored soon, and a burst in few entries, unless it fills a write', async () => {
  const { clock, solo, write, stored } = cluster();
  let made = 0;
  const create = (count) =>
    write((tx) => {
      for (let i = 0; i < count; i++) tx.create('service', replicatedService(`s${made++}`, 0));
    });
  await create(1);
  await clock.advance(100);
  expect(stored()).toHaveLength(1);
  const before = solo.entries.length;
  for (let i = 0; i < 10; i++) await create(1).then(() => clock.advance(100));
  expect([stored().length, solo.entries.length - before]).toEqual([11, 10 + 2]);
  await create(250);
  await clock.advance(100);
  expect(stored()).toHaveLength(made);
});

test('a new leader stores what the last one did not, once', async () => {
  const { clock, solo, write, lead, stored } = cluster();
  await write((tx) => tx.create('node', readyNode('a')));
  await clock.advance(1000);
  await write((tx) => tx.create('service', web));
  solo.hold();
  await clock.advance(1000);
  expect(told(stored())).toEqual(['a joined']);
  solo.elect();
  solo.release();
  lead();
  await clock.advance(1000);
  expect(told(stored())).toEqual(['a joined', 'web created']);
});

test('a node is said to have joined once its host name is known', async () => {
  const { clock, write, stored } = cluster();
  const node = { ...readyNode('host'), id: 'id1' };
  await write((tx) =>
    tx.create('node', { ...node, description: undefined, status: Node.create({ status: {} }).status }),
  );
  await write((tx) => tx.update('node', node));
  await clock.advance(1000);
  expect(told(stored())).toEqual(['id1 was given a certificate', 'host joined, is ready']);
});

test('each change names its own caller, also when calls share an entry or wait before they write', async () => {
  const { clock, solo, recorder, stored, write } = cluster();
  const ask = (actor, request, handler) =>
    recorder.authors.around(handler)({ path: '/docker.swarmkit.v1.Control/UpdateService' }, request, {
      caller: { actor },
    });
  const create = (name) => () => solo.head.transact((tx) => tx.create('service', replicatedService(name, 1)));
  await clock.run(Promise.all([ask('ann', {}, create('a')), ask('bob', {}, create('b'))]));
  const late = async () => {
    await solo.head.barrier();
    return solo.head.transact((tx) => tx.remove('service', 'a'));
  };
  await clock.run(ask('cy', { serviceId: 'a' }, late));
  await write((tx) => tx.update('service', replicatedService('b', 3)));
  await clock.advance(1000);
  expect(stored().map(({ name, text, actor }) => `${name} ${text} by ${actor}`)).toEqual([
    'a created by ann',
    'b created by bob',
    'a removed by cy',
    'b scaled from 1 to 3 by the cluster',
  ]);
});

test('a crash loop fills only its own lane, which is bounded in bytes', async () => {
  const { clock, solo, write, stored } = cluster();
  await write((tx) => tx.create('service', web));
  for (let round = 0; round < 150; round++) {
    await write((tx) => {
      for (let slot = 1; slot <= 10; slot++)
        tx.create(
          'task',
          taskOf(web, slot, 'a', { id: `t${round}.${slot}`, state: TaskState.FAILED, err: 'x'.repeat(5000) }),
        );
    });
    await clock.advance(1000);
  }
  const pages = EVENT_PAGES.all(solo.store.committed).filter((page) => eventsIn(page)[0].kind === 'task');
  const bytes = pages.reduce((sum, page) => sum + page.payload.value.length, 0);
  expect(bytes).toBeLessThanOrEqual(LANE_BYTES.tasks);
  expect(bytes).toBeGreaterThan(LANE_BYTES.tasks * 0.9);
  expect([told(stored())[0], stored().at(-1).id]).toEqual(['web created', 't149.10']);
});

test('a large deployment is counted, and a failure in it is still told', async () => {
  const { clock, write, stored } = cluster();
  await write((tx) => {
    for (let slot = 1; slot <= 500; slot++) tx.create('task', taskOf(web, slot, 'a'));
    tx.create('task', taskOf(web, 501, 'a', { state: TaskState.FAILED, err: 'exit 1' }));
    for (let other = 0; other < 500; other++) tx.create('task', taskOf(replicatedService(`s${other}`, 1), 1, 'a'));
  });
  await clock.advance(1000);
  expect(told(stored()).slice(TASKS_PER_SERVICE, TASKS_PER_SERVICE + 2)).toEqual([
    'web 490 more tasks running',
    'web.501 failed: exit 1',
  ]);
  expect(stored().length).toBeLessThan(110);
  expect(stored().reduce((sum, { count }) => sum + (count || 1), 0)).toBe(1001);
});

test('a page of format 1 opens', () => {
  const page = Resource.create({
    payload: { value: Buffer.from('CAESLwiAQBIGCICL0rsGGgdzZXJ2aWNlIgZyZW1vdmUyA3dlYjoHcmVtb3ZlZEoDYW5u', 'base64') },
  });
  expect(eventsIn(page)).toMatchObject([
    { sequence: 8192, name: 'web', text: 'removed', actor: 'ann', time: { seconds: 1735689600 } },
  ]);
});
