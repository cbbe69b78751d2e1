import { beforeEach, describe, expect, test } from 'vitest';
import { collect, controlPlane } from '../../test/support/control.js';
import { Code } from '../api/errors.js';
import { AssignmentsMessage_Type, NodeRole, NodeSpec, NodeStatus_State, TaskState } from '../api/swarmkit.js';
import { toMillis } from '../api/time.js';
import { MAX_WAITING_REPORTS } from './dispatcher.js';
import { ORPHAN_AFTER_MS } from './node-states.js';

const { READY, UNKNOWN, DOWN } = NodeStatus_State;
let plane;

beforeEach(async () => {
  plane = await controlPlane({ nodes: ['a', 'b'], cluster: { rootCa: { caCert: Buffer.from('root') } } });
});

async function connect(nodeId, previous = '') {
  const client = plane.dispatcher(nodeId);
  const request = { sessionId: previous, description: { hostname: nodeId } };
  const session = collect((options) => client.session(request, options));
  await plane.clock.until(() => session.messages.length > 0 || session.ended);
  if (session.error) throw session.error;
  const { sessionId } = session.messages[0];
  const assignments = collect((options) => client.assignments({ sessionId }, options));
  await plane.clock.advance();
  let read = 0;
  return {
    client,
    sessionId,
    session,
    assignments,
    heartbeat: () => client.heartbeat({ sessionId }),
    report: (taskId, status) => client.updateTaskStatus({ sessionId, updates: [{ taskId, status }] }),
    /** The changes since the last look, such as `+task t1`. */
    news() {
      const changes = assignments.messages.slice(read).flatMap((message) => message.changes);
      read = assignments.messages.length;
      return changes.map(({ action, assignment }) => {
        const [[kind, { id }]] = Object.entries(assignment);
        return `${action === 0 ? '+' : '-'}${kind} ${plane.view.get(kind, id)?.spec?.annotations?.name ?? id}`;
      });
    },
  };
}

const stateOf = (nodeId) => plane.view.get('node', nodeId).status.state;
const statusOf = (taskId) => plane.view.get('task', taskId).status;

describe('sessions', () => {
  test('a flood of reports is refused past a limit, and holds up neither a heartbeat nor a new session', async () => {
    const flooder = await connect('a');
    const outcomes = [];
    for (let i = 0; i < 2 * MAX_WAITING_REPORTS; i++) {
      flooder.report('gone', {}).then(
        () => outcomes.push('taken'),
        ({ code }) => outcomes.push(code),
      );
    }
    await flooder.heartbeat();
    expect(outcomes.filter((outcome) => outcome === 'taken').length).toBeLessThan(MAX_WAITING_REPORTS);
    await connect('b');
    await plane.clock.until(() => outcomes.length === 2 * MAX_WAITING_REPORTS);
    expect(new Set(outcomes)).toEqual(new Set(['taken', Code.ResourceExhausted]));
    await flooder.report('gone', {});
  });

  test('every message has the node, all managers and the root, and one follows each change to them', async () => {
    const { session } = await connect('a');
    expect(session.messages[0].node).toMatchObject({
      description: { hostname: 'a' },
      status: { state: READY, addr: '192.0.2.7' },
    });
    await plane.change('node', 'a', { VXLANUDPPort: 7789 });
    await plane.change('node', 'b', { VXLANUDPPort: 7789 });
    await plane.change('cluster', 'cluster', { subnetSize: 20 });
    await plane.change('cluster', 'cluster', {
      networkBootstrapKeys: [{ subsystem: 's', algorithm: 0, key: Buffer.from('k'), lamportTime: 1 }],
    });
    plane.setMembers([...plane.members, { nodeId: 'm2', address: '192.0.2.2:2377', reachable: true }]);
    await plane.clock.advance();
    expect(
      session.messages.map(
        (m) => `${m.node.VXLANUDPPort} ${m.networkBootstrapKeys.length} ${m.managers.length} ${m.RootCA}`,
      ),
    ).toEqual(['0 0 1 root', '7789 0 1 root', '7789 1 1 root', '7789 1 2 root']);
  });

  test('a session is resumed by its ID, and is otherwise replaced', async () => {
    const first = await connect('a');
    expect((await connect('a', first.sessionId)).sessionId).toBe(first.sessionId);
    expect(first.session.error.code).toBe(Code.Aborted);
    await connect('a');
    await expect(first.heartbeat()).rejects.toMatchObject({ code: Code.InvalidArgument });
    await expect(plane.dispatcher('b').heartbeat(first)).rejects.toMatchObject({ code: Code.NotFound });
  });

  test('a removed node loses its streams at once, and cannot come back', async () => {
    const { session, assignments } = await connect('a');
    await plane.control.removeNode({ nodeId: 'a', force: true });
    expect([session.error.message, assignments.error.message]).toEqual(
      Array(2).fill('node a was removed from the cluster'),
    );
    await expect(connect('a')).rejects.toThrow('must leave and join again');
  });

  test('the end of a term ends every stream and timer', async () => {
    const { session, assignments } = await connect('a');
    plane.solo.depose();
    await plane.clock.advance();
    expect([session.error.code, assignments.error.code]).toEqual([Code.Unavailable, Code.Unavailable]);
    expect(plane.clock.pendingTimers).toBe(0);
  });

  test("heartbeats follow the cluster's period, and write nothing", async () => {
    const agent = await connect('a');
    const { spec } = plane.view.get('cluster', 'cluster');
    await plane.change('cluster', 'cluster', {
      spec: { ...spec, dispatcher: { heartbeatPeriod: { seconds: 1, nanos: 0 } } },
    });
    const { index } = plane.solo.store;
    for (let beat = 0; beat < 30; beat++) {
      const period = toMillis((await agent.heartbeat()).period);
      expect(Math.abs(period - 1000)).toBeLessThanOrEqual(100);
      await plane.clock.advance(period);
    }
    expect(plane.solo.store.index).toBe(index);
  });
});

describe('assignments', () => {
  test('a node gets its own assigned tasks, in one chain of messages, and no echo of its reports', async () => {
    await plane.addTask('t1', 'a');
    await plane.addTask('other', 'b');
    await plane.addTask('pending', 'a', { status: { state: TaskState.PENDING } });
    const agent = await connect('a');
    expect(agent.news()).toEqual(['+task t1']);
    await agent.report('t1', { state: TaskState.RUNNING });
    await plane.addTask('t2', 'a');
    await plane.change('task', 't1', { desiredState: TaskState.SHUTDOWN });
    await plane.control.removeTask({ taskId: 't2' });
    expect(agent.news()).toEqual(['+task t2', '+task t1', '-task t2']);
    const { COMPLETE, INCREMENTAL } = AssignmentsMessage_Type;
    expect(agent.assignments.messages.map(({ type, appliesTo, resultsIn }) => [type, appliesTo, resultsIn])).toEqual([
      [COMPLETE, '', '1'],
      [INCREMENTAL, '1', '2'],
      [INCREMENTAL, '2', '3'],
      [INCREMENTAL, '3', '4'],
    ]);
  });

  test('nothing is sent before it is committed', async () => {
    const task = await plane.addTask('t', '');
    const agent = await connect('a');
    plane.solo.hold();
    plane.solo.head.write((tx) => tx.update('task', { ...task, nodeId: 'a' }));
    await plane.clock.advance();
    expect(agent.news()).toEqual([]);
    plane.solo.release();
    await plane.clock.advance();
    expect(agent.news()).toEqual(['+task t']);
  });

  test('a secret comes before the first task that needs it, goes after the last, and reaches no other node', async () => {
    const container = {
      secrets: [await plane.createFile('secret', 'key')],
      configs: [await plane.createFile('config', 'conf')],
    };
    const [a, b] = [await connect('a'), await connect('b')];
    for (const id of ['t1', 't2']) await plane.addTask(id, 'a', { spec: { container } });
    await plane.addTask('history', 'b', { spec: { container }, status: { state: TaskState.FAILED } });
    expect(a.assignments.messages[1].changes[0].assignment.secret.spec.data.toString()).toBe('key data');
    expect(a.news()).toEqual(['+secret key', '+config conf', '+task t1', '+task t2']);
    await a.report('t1', { state: TaskState.FAILED });
    await plane.control.removeTask({ taskId: 't1' });
    expect(a.news()).toEqual(['-task t1']);
    await a.report('t2', { state: TaskState.COMPLETE });
    expect(a.news()).toEqual(['-secret key', '-config conf']);
    expect(b.news()).toEqual(['+task history']);
  });

  test('a slow reader gets one message with the net change', async () => {
    const { client, sessionId } = await connect('a');
    const stream = client.assignments({ sessionId })[Symbol.asyncIterator]();
    await stream.next();
    for (const id of ['kept', 'brief']) await plane.addTask(id, 'a');
    await plane.change('task', 'kept', { desiredState: TaskState.SHUTDOWN });
    await plane.control.removeTask({ taskId: 'brief' });
    const { changes } = (await stream.next()).value;
    expect(changes).toMatchObject([{ assignment: { task: { id: 'kept', desiredState: TaskState.SHUTDOWN } } }]);
  });

  test('the old Tasks stream sends the whole list each time', async () => {
    const { client, sessionId } = await connect('a');
    const lists = collect((options) => client.tasks({ sessionId }, options));
    await plane.clock.advance();
    for (const id of ['t1', 't2']) await plane.addTask(id, 'a');
    expect(lists.messages.map(({ tasks }) => tasks.length)).toEqual([0, 1, 2]);
  });
});

describe('statuses', () => {
  test('a state never goes back, an end is final, and a repeated report writes nothing', async () => {
    await plane.addTask('t', 'a');
    const agent = await connect('a');
    await agent.report('t', { state: TaskState.COMPLETE, timestamp: { seconds: 5 } });
    const { index } = plane.solo.store;
    for (const state of [TaskState.RUNNING, TaskState.COMPLETE, TaskState.SHUTDOWN]) await agent.report('t', { state });
    await agent.report('gone', { state: TaskState.RUNNING });
    expect(plane.solo.store.index).toBe(index);
    expect(statusOf('t')).toMatchObject({ state: TaskState.COMPLETE, timestamp: { seconds: 5 }, appliedBy: 'leader' });
  });

  test("a batch is one entry, and one report on another node's task refuses all of it", async () => {
    const ids = ['t1', 't2', 't3'];
    for (const id of ids) await plane.addTask(id, 'a');
    await plane.addTask('other', 'b');
    const { client, sessionId } = await connect('a');
    const report = (taskIds) =>
      client.updateTaskStatus({
        sessionId,
        updates: taskIds.map((taskId) => ({ taskId, status: { state: TaskState.RUNNING } })),
      });
    const { index } = plane.solo.store;
    await expect(report([...ids, 'other'])).rejects.toMatchObject({ code: Code.PermissionDenied });
    await report(ids);
    expect(plane.solo.store.index).toBe(index + 1);
    expect(ids.map((id) => statusOf(id).state)).toEqual(Array(3).fill(TaskState.RUNNING));
  });

  test('odd reports are refused or cut down to size', async () => {
    await plane.addTask('t', 'a');
    const agent = await connect('a');
    await expect(agent.report('t', { state: 513 })).rejects.toThrow('not a state');
    const container = { containerId: 'x'.repeat(100_000) };
    await expect(agent.report('t', { state: TaskState.RUNNING, container })).rejects.toThrow('is over');
    await agent.report('t', { state: TaskState.FAILED, err: 'e'.repeat(2e6), timestamp: { seconds: 2 ** 60 } });
    expect(statusOf('t').err.length).toBeLessThan(5000);
    expect(statusOf('t').timestamp).toEqual(statusOf('t').appliedAt);
  });
});

describe('absent nodes', () => {
  test('three silent periods mark a node down, and registering again makes it ready', async () => {
    const agent = await connect('a');
    await plane.clock.advance(14_900);
    expect(stateOf('a')).toBe(READY);
    await plane.clock.advance(200);
    expect(plane.view.get('node', 'a').status).toMatchObject({
      state: DOWN,
      message: 'heartbeat failure',
      addr: '192.0.2.7',
    });
    await expect(agent.heartbeat()).rejects.toMatchObject({ code: Code.NotFound });
    await connect('a');
    expect(stateOf('a')).toBe(READY);
  });

  test('a new leader writes nothing for a node that returns, and gives the others a grace period', async () => {
    await connect('a');
    await connect('b');
    plane.elect();
    const { index } = plane.solo.store;
    await connect('a');
    expect(plane.solo.store.index).toBe(index);
    await plane.clock.advance(3000);
    expect([stateOf('a'), stateOf('b')]).toEqual([READY, UNKNOWN]);
    await plane.clock.advance(26_000);
    expect(stateOf('b')).toBe(UNKNOWN);
    await plane.clock.advance(2000);
    expect(stateOf('b')).toBe(DOWN);
  });

  test.each([false, true])('a stock manager that is demoted gets 45 s to come back (new leader: %s)', async (elect) => {
    const agent = await connect('a');
    await plane.change('node', 'a', {
      role: NodeRole.MANAGER,
      spec: NodeSpec.create({ desiredRole: NodeRole.WORKER }),
    });
    if (elect) plane.elect();
    await plane.change('node', 'a', { role: NodeRole.WORKER });
    if (!elect) await agent.heartbeat();
    await plane.clock.advance(44_000);
    expect(stateOf('a')).not.toBe(DOWN);
    await plane.clock.advance(2000);
    expect(stateOf('a')).toBe(DOWN);
  });

  test('a manager that Raft cannot reach gets no new task from the start of the term', async () => {
    await connect('a');
    plane.members = [...plane.members, { nodeId: 'a', address: '192.0.2.7:2377', reachable: false }];
    plane.elect();
    await plane.clock.advance();
    expect(stateOf('a')).toBe(UNKNOWN);
  });

  test('tasks are orphaned after a day, whoever leads, and a node that returns then hears of it', async () => {
    await plane.addTask('t', 'a', { status: { state: TaskState.RUNNING } });
    await connect('a');
    await plane.clock.advance(ORPHAN_AFTER_MS - 60_000);
    plane.elect();
    await plane.clock.advance(60_000);
    expect(statusOf('t').state).toBe(TaskState.RUNNING);
    await plane.clock.advance(20_000);
    const { assignments } = await connect('a');
    expect(assignments.messages[0].changes[0].assignment.task.status.state).toBe(TaskState.ORPHANED);
  });

  test('a new leader orphans the tasks of a node that the last one removed', async () => {
    await plane.addTask('t', 'removed');
    plane.elect();
    await plane.clock.advance();
    expect(statusOf('t').state).toBe(TaskState.ORPHANED);
  });
});
