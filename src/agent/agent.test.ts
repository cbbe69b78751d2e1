import { afterEach, beforeEach, describe, expect, test } from 'vitest';
import { NODE_ID, ScriptedManagers, taskOf } from '../../test/support/agent.js';
import { SimulatedMachine } from '../../test/support/executor.js';
import { simulatedRuntime } from '../../test/support/runtime.js';
import { Mount_Type, Task, TaskState } from '../api/swarmkit.js';
import { encode } from '../api/wire.js';
import { unlessAborted } from '../runtime/signals.js';
import { deferred } from '../runtime/waiting.js';
import { memoryStorage } from './tasks/storage.js';

let clock, managers, machine, agent;

async function boot(options = {}) {
  agent = managers.startAgent(machine.executor(), options);
  await clock.advance();
}

async function run(...ids) {
  managers.assign(...ids.map((id) => taskOf(id)));
  await clock.until(() => ids.every((id) => managers.state(id) === 'RUNNING'));
}

const reaches = (id, state) => clock.until(() => managers.state(id) === state);
const stop = () => clock.run(agent.stop());
const unreachable = () => {
  managers.down = new Set(managers.addresses);
};

/** Holds one step until the returned gate is resolved. */
function hold(name) {
  const gate = deferred();
  machine.before = (step, _task, signal) => (step === name ? unlessAborted(gate.promise, signal) : undefined);
  return gate;
}

function failing(name, times = Infinity) {
  let left = times;
  machine.before = (step) => {
    if (step === name && left-- > 0) throw new Error(`${name} went wrong`);
  };
}

beforeEach(async () => {
  const runtime = simulatedRuntime();
  clock = runtime.clock;
  managers = new ScriptedManagers(runtime);
  machine = new SimulatedMachine(clock);
  await boot();
});

afterEach(async () => {
  await stop();
  await clock.advance();
  expect(clock.pendingTimers).toBe(0);
  expect(new Set(machine.started).size).toBe(machine.started.length);
});

describe('a task', () => {
  test('runs with no timer in its way, and many share one report', async () => {
    await run('a', 'b', 'c');
    expect(clock.monotonic()).toBe(0);
    expect(managers.reports).toHaveLength(1);
    expect(managers.status('a')).toMatchObject({ message: 'started', container: { containerId: 'a' } });
  });

  test('reports a step on its way only if that lasts', async () => {
    const states = () => managers.reports.flat().map(({ status }) => TaskState[status.state]);
    const preparing = hold('prepare');
    managers.assign(taskOf('a'));
    await clock.advance(400);
    hold('start');
    preparing.resolve();
    await clock.advance(99);
    expect(states()).toEqual([]);
    await clock.advance(1);
    expect(states()).toEqual(['STARTING']);
  });

  test('reports at once that it is ready, if that is all that is wanted', async () => {
    managers.assign(taskOf('a', {}, { desiredState: TaskState.READY }));
    await reaches('a', 'READY');
    expect(clock.monotonic()).toBe(0);
  });

  test.each([
    ['may write a volume', { mounts: [{ type: Mount_Type.VOLUME, source: 'data', target: '/data' }] }, {}],
    ['is listed unready', {}, { serviceAnnotations: { labels: { 'starling.publish-unready': 'true' } } }],
  ])('that %s reports its start at once', async (_, container, fields) => {
    hold('start');
    managers.assign(taskOf('a', container, fields));
    await reaches('a', 'STARTING');
    expect(clock.monotonic()).toBe(0);
  });

  test('is prepared but not started while it is wanted ready', async () => {
    managers.assign(taskOf('a', {}, { desiredState: TaskState.READY }));
    await clock.advance(60_000);
    expect([managers.state('a'), machine.started]).toEqual(['READY', []]);
    managers.desire('a', TaskState.RUNNING);
    await reaches('a', 'RUNNING');
  });

  test.each([
    [0, 'COMPLETE', ''],
    [3, 'FAILED', 'task: non-zero exit (3)'],
  ])('that exits with %i is %s', async (exitCode, state, err) => {
    await run('a');
    machine.exit('a', exitCode);
    await reaches('a', state);
    expect(managers.status('a')).toMatchObject({ err, container: { exitCode } });
  });

  test.each([
    ['prepare', 'REJECTED'],
    ['start', 'FAILED'],
    ['wait', 'FAILED'],
  ])('that fails in %s is %s, and is not left running', async (step, state) => {
    failing(step);
    managers.assign(taskOf('a'));
    await reaches('a', state);
    expect([managers.status('a').err, machine.running()]).toEqual([`${step} went wrong`, []]);
  });

  test.each([
    ['told to stop', () => managers.desire('old', TaskState.SHUTDOWN)],
    ['removed', () => managers.unassign('old')],
  ])('does not start on a volume while its forerunner, which was %s, still writes it', async (_, end) => {
    const mounts = [{ type: Mount_Type.VOLUME, source: 'data', target: '/data' }];
    managers.assign(taskOf('old', { mounts }));
    await reaches('old', 'RUNNING');
    const stopping = hold('stop');
    end();
    managers.assign(taskOf('new', { mounts }), taskOf('plain'), taskOf('replica', { mounts }, { slot: 2 }));
    await clock.advance(5000);
    expect(machine.running().toSorted()).toEqual(['old', 'plain', 'replica']);
    expect(managers.status('new').message).toBe('waiting for the task before it to let go of volume data');
    stopping.resolve();
    await reaches('new', 'RUNNING');
  });

  test('is shut down in the middle of a pull', async () => {
    hold('prepare');
    managers.assign(taskOf('a'));
    await reaches('a', 'PREPARING');
    managers.desire('a', TaskState.SHUTDOWN);
    await reaches('a', 'SHUTDOWN');
    expect(machine.started).toEqual([]);
  });

  test('is reported as shut down only once it has stopped, and says what is in the way', async () => {
    await run('a');
    failing('stop', 3);
    managers.desire('a', TaskState.SHUTDOWN);
    await clock.advance();
    expect(managers.status('a')).toMatchObject({ state: TaskState.RUNNING, err: expect.stringContaining('stop went') });
    await reaches('a', 'SHUTDOWN');
    expect([managers.status('a').err, machine.running(), machine.containers.size]).toEqual(['', [], 1]);
  });

  test('is stopped when a manager has given it up', async () => {
    await run('a');
    managers.assign(taskOf('a', {}, { status: { state: TaskState.ORPHANED } }));
    await clock.until(() => machine.running().length === 0);
  });

  test('that is unassigned is removed and forgotten, and does not run again if it comes back', async () => {
    await run('a', 'b');
    const removal = hold('remove');
    managers.unassign('a');
    managers.unassign('b');
    await clock.advance();
    managers.assign(taskOf('b'));
    await clock.advance();
    removal.resolve();
    await reaches('b', 'SHUTDOWN');
    expect([machine.containers.size, managers.saved.has('a')]).toEqual([0, false]);
  });

  test("gets a secret driver's value for itself before the shared one", async () => {
    const container = { secrets: [{ secretId: 's' }] };
    managers.assign({ secret: { id: 's' } }, { secret: { id: 's.a' } }, taskOf('a', container), taskOf('b', container));
    await reaches('b', 'RUNNING');
    expect([...machine.containers.values()].map(({ secrets }) => secrets[0].id)).toEqual(['s.a', 's']);
  });

  test('finds a secret that follows it in one message, and no secret or credential is saved', async () => {
    const container = { secrets: [{ secretId: 's' }], pullOptions: { registryAuth: 'password' } };
    managers.assign(taskOf('a', container), { secret: { id: 's', spec: { data: Buffer.from('hidden') } } });
    await reaches('a', 'RUNNING');
    await clock.advance();
    expect(machine.containers.get('a').task.spec.container.pullOptions.registryAuth).toBe('password');
    expect([...managers.saved.keys()]).toEqual(['a']);
    expect(encode(Task, managers.saved.get('a')).toString()).not.toMatch(/password|hidden/);
  });
});

describe('after a restart', () => {
  test('running tasks are adopted, those that ended are reported and the unwanted are removed', async () => {
    await run('kept', 'ended', 'unwanted');
    await stop();
    expect(machine.running()).toHaveLength(3);
    machine.exit('ended', 1);
    managers.tasks.delete('unwanted');
    await boot();
    await reaches('ended', 'FAILED');
    expect([...machine.containers.keys()]).toEqual(['kept', 'ended']);
    expect(machine.running()).toEqual(['kept']);
  });

  test('the same holds when the saved state is lost', async () => {
    await run('kept', 'unwanted');
    await stop();
    managers.saved.clear();
    managers.tasks.delete('unwanted');
    await boot();
    expect([[...machine.containers.keys()], machine.running()]).toEqual([['kept'], ['kept']]);
  });

  test('with no manager, what runs keeps running and nothing is started', async () => {
    await run('a');
    hold('start');
    managers.assign(taskOf('b'));
    await reaches('b', 'STARTING');
    await stop();
    machine.before = () => {};
    unreachable();
    await boot();
    await clock.advance(600_000);
    expect(machine.running()).toEqual(['a']);
    managers.down.clear();
    await reaches('b', 'RUNNING');
  });

  test('a saved state that is behind the managers does not run a finished task again', async () => {
    await run('a');
    await stop();
    managers.saved.set('a', taskOf('a'));
    machine.containers.clear();
    await boot();
    await reaches('a', 'FAILED');
    expect(machine.started).toEqual(['a']);
  });

  test('a disk that takes no writes stops nothing', async () => {
    await stop();
    await boot({ storage: { ...memoryStorage(), write: () => Promise.reject(new Error('disk full')) } });
    await run('a');
    expect(managers.runtime.log.lines.at(-1).message).toContain('disk full');
  });
});

test('leaving removes every task', async () => {
  await run('a', 'b');
  await clock.run(agent.leave());
  expect([machine.containers.size, managers.saved.size]).toEqual([0, 0]);
});

describe('the session', () => {
  test('moves from a silent manager to one that it was told of, before the node counts as down', async () => {
    await run('a');
    managers.silent.add('m1:2377');
    await clock.until(() => agent.session() && agent.session().address !== 'm1:2377', 12_000);
    expect(managers.attempts.at(-1).request.sessionId).toBe('s1');
    expect(machine.running()).toEqual(['a']);
  });

  test('is retried at growing, uneven intervals, on every manager in turn', async () => {
    unreachable();
    managers.endSession();
    await clock.advance(120_000);
    const attempts = managers.attempts.slice(1);
    const gaps = attempts.slice(1).map(({ time }, i) => time - attempts[i].time);
    expect(gaps[0]).toBeLessThan(250);
    expect(gaps.slice(-10).every((gap) => gap >= 4000 && gap <= 8000)).toBe(true);
    expect(new Set(gaps).size).toBe(gaps.length);
    expect(new Set(attempts.slice(2, 5).map(({ address }) => address)).size).toBe(3);
  });

  test('sends again only the statuses that the managers lost', async () => {
    await run('a', 'b');
    managers.forgetful = true;
    machine.exit('a', 0);
    await clock.advance();
    managers.forgetful = false;
    managers.endSession();
    await reaches('a', 'COMPLETE');
    expect(managers.reports.at(-1).map(({ taskId }) => taskId)).toEqual(['a']);
  });

  test('starts again after a gap in the assignments, and takes messages with parts missing', async () => {
    await run('a');
    managers.send({ type: 1, changes: [{}, { assignment: {} }, { assignment: { task: {} } }, { action: 7 }] });
    managers.send({ type: 1, appliesTo: 'other', changes: [{ action: 1, assignment: { task: { id: 'a' } } }] });
    await clock.until(() => managers.attempts.length === 2);
    expect(machine.running()).toEqual(['a']);
  });

  test('is replaced only when the description changes, and dropped while the node cannot run tasks', async () => {
    machine.change({});
    await clock.advance();
    expect(managers.attempts).toHaveLength(1);
    machine.change({ hostname: 'renamed' });
    await clock.advance();
    expect(managers.attempts[1].request.description.hostname).toBe('renamed');
    machine.change({ broken: true });
    await clock.advance(60_000);
    expect(agent.session()).toBeUndefined();
    machine.change({});
    await clock.advance();
    expect(agent.session()).toBeDefined();
  });

  test("carries the node's own hostname and generic resources", async () => {
    await stop();
    const genericResources = [{ namedResourceSpec: { kind: 'gpu', value: 'one' } }];
    await boot({ hostname: 'given', genericResources });
    const { description } = managers.attempts.at(-1).request;
    expect(description).toMatchObject({ hostname: 'given', resources: { generic: genericResources } });
  });
});

test('usage is measured only for the services that the leader names', async () => {
  await run('a');
  managers.assign(taskOf('b', {}, { serviceId: 'other' }));
  machine.load = () => ({ cores: 0.25, memoryBytes: 1000 });
  await clock.advance(10_000);
  managers.wantUsage({ serviceIds: ['service1'], periodMs: 2000 });
  await clock.advance(5000);
  managers.wantUsage({ serviceIds: [], periodMs: 2000 });
  await clock.advance(60_000);
  const report = [{ taskId: 'a', nanoCpus: 0.25e9, memoryBytes: 1000 }];
  expect(managers.usage).toEqual([report, report]);
});

describe('logs', () => {
  test('come from the selected tasks, and are then closed', async () => {
    await run('a', 'b');
    machine.containers.get('a').lines = ['1\n', '2\n', '3\n'];
    machine.containers.get('b').lines = ['other\n'];
    managers.subscribe({ id: 'skip', selector: { taskIds: ['a'] }, options: { tail: 1 } });
    managers.subscribe({ id: 'none', selector: { serviceIds: ['other'] } });
    await clock.until(() => managers.logsClosed('skip') && managers.logsClosed('none'));
    expect([managers.logText('skip'), managers.logText('none')]).toEqual(['2\n3\n', '']);
  });

  test('are read no faster than the broker takes them', async () => {
    await run('a');
    let read = 0;
    machine.containers.get('a').lines = (function* () {
      for (; read < 5000; read++) yield 'x'.repeat(1000);
    })();
    const gate = deferred();
    managers.logGate = gate.promise;
    managers.subscribe({ id: 'slow', selector: { nodeIds: [NODE_ID] } });
    await clock.advance(1000);
    expect(read).toBeLessThan(600);
    gate.resolve();
    await clock.until(() => managers.logsClosed('slow'));
    expect(managers.logText('slow')).toHaveLength(5_000_000);
  });
});

describe('a planned stop', () => {
  test('keeps a task running for its stop delay, but not one that has failed', async () => {
    const serviceAnnotations = { labels: { 'starling.stop-delay': '20s' } };
    managers.assign(...['a', 'b'].map((id) => taskOf(id, {}, { serviceAnnotations })));
    await reaches('b', 'RUNNING');
    machine.exit('b', 1);
    managers.desire('a', TaskState.SHUTDOWN);
    await clock.advance(19_000);
    expect([managers.state('a'), managers.state('b'), machine.running()]).toEqual(['RUNNING', 'FAILED', ['a']]);
    await clock.advance(1000);
    expect([managers.state('a'), machine.running()]).toEqual(['SHUTDOWN', []]);
  });

  test('of the host waits for the tasks that the leader stops, and stops none by itself', async () => {
    managers.assign(...['a', 'b'].map((id) => taskOf(id, {}, { serviceId: 'web' })));
    await reaches('b', 'RUNNING');
    const left = agent.shutDown();
    await clock.advance(1000);
    managers.desire('a', TaskState.SHUTDOWN);
    expect([await clock.run(left), machine.running()]).toEqual([1, ['b']]);
  });
});
