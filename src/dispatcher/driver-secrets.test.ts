import { beforeEach, expect, test } from 'vitest';
import { collect, controlPlane } from '../../test/support/control.js';
import { TaskState } from '../api/swarmkit.js';

let plane;
let calls;
let spec;

beforeEach(async () => {
  calls = [];
  const get = () => ({ call: (_, request) => new Promise((answer, fail) => calls.push({ request, answer, fail })) });
  plane = await controlPlane({ nodes: ['a'], plugins: { get } });
  const { secret } = await plane.control.createSecret({
    spec: { annotations: { name: 'key' }, driver: { name: 'vault' } },
  });
  spec = { container: { secrets: [{ secretId: secret.id }] } };
});

/** Gives a function that describes each message so far. */
async function connect() {
  const client = plane.dispatcher('a');
  const session = collect((options) => client.session({}, options));
  await plane.clock.until(() => session.messages.length > 0);
  const { messages } = collect((options) => client.assignments(session.messages[0], options));
  const describe = ({ action, assignment: { task, secret } }) =>
    `${action ? '-' : '+'}${task?.id ?? secret.spec?.data ?? 'secret'}`;
  await plane.clock.advance();
  return async () => {
    await plane.clock.advance();
    return messages.map(({ changes }) => changes.map(describe).join(' '));
  };
}

const value = (text, DoNotReuse = false) => ({ Value: Buffer.from(text).toString('base64'), DoNotReuse });

test('a task waits for its value and holds up no other, and the value is never stored', async () => {
  const told = await connect();
  await plane.addTask('slow', 'a', { spec });
  await plane.addTask('plain', 'a');
  expect(await told()).toEqual(['', '+plain']);
  calls[0].answer(value('hunter2'));
  expect(await told()).toEqual(['', '+plain', '+hunter2 +slow']);
  expect(Buffer.concat(plane.solo.entries).includes('hunter2')).toBe(false);
});

test.each([
  [true, ['-t1 -secret', '-t2 -secret']],
  [false, ['-t1', '-t2 -secret']],
])('with DoNotReuse %s a value leaves with the last task that has it', async (perTask, removals) => {
  const told = await connect();
  for (const id of ['t1', 't2']) await plane.addTask(id, 'a', { spec });
  for (const { request, answer } of calls) answer(value(`for-${request.TaskID}`, perTask));
  expect((await told()).join(' ')).toMatch(/\+for-t1 .*\+for-t2 /);
  for (const taskId of ['t1', 't2']) await plane.control.removeTask({ taskId });
  expect((await told()).slice(-2)).toEqual(removals);
});

test.each([
  [({ answer }) => answer({ Err: 'sealed' }), 'secret key: plugin "vault": sealed'],
  [({ answer }) => answer({ Value: '!!' }), 'plugin "vault": its Value must be base64'],
  [({ fail }) => fail(new Error('plugin "vault" not found')), 'secret key: plugin "vault" not found'],
])('failure %# of the driver rejects the task by name', async (act, cause) => {
  const told = await connect();
  await plane.addTask('t', 'a', { spec });
  act(calls[0]);
  await told();
  expect(plane.view.get('task', 't').status).toMatchObject({
    state: TaskState.REJECTED,
    err: expect.stringContaining(cause),
  });
});

test('a new session keeps the tasks that the node has while the driver hangs, and asks nothing for those that run', async () => {
  await plane.addTask('running', 'a', { spec, status: { state: TaskState.RUNNING } });
  await plane.addTask('preparing', 'a', { spec, status: { state: TaskState.PREPARING } });
  const told = await connect();
  await plane.clock.advance(3000);
  expect(await told()).toEqual(['+running +preparing']);
  expect(calls.map(({ request }) => request.TaskID)).toEqual(['preparing']);
  calls[0].answer(value('late'));
  expect((await told())[1]).toBe('+late');
});

test('a large service asks its driver a few tasks at a time', async () => {
  const told = await connect();
  for (let i = 0; i < 50; i++) await plane.addTask(`t${i}`, 'a', { spec });
  expect(calls).toHaveLength(32);
  for (const { answer } of calls) answer(value('x'));
  await told();
  expect(calls).toHaveLength(50);
});
