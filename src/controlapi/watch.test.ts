import { beforeEach, expect, test } from 'vitest';
import { controlPlane } from '../../test/support/control.js';
import { Code } from '../api/errors.js';
import { TaskState } from '../api/swarmkit.js';

const [CREATE, UPDATE, REMOVE, ALL] = [1, 2, 4, 7];
let plane;
beforeEach(async () => {
  plane = await controlPlane();
});

async function watch(request) {
  const seen = plane.watch(request);
  await plane.clock.advance();
  return seen;
}

const summary = ({ messages }) =>
  messages.flatMap(({ events }) => events.map((e) => `${e.action} ${e.object.task.id}`));

test('an empty message comes first, then one for each entry with its index', async () => {
  const seen = await watch({ entries: [{ kind: 'task', action: UPDATE | REMOVE }], includeOldObject: true });
  await plane.addTask('t', 'a');
  const { meta } = await plane.change('task', 't', { desiredState: TaskState.SHUTDOWN });
  await plane.control.removeTask({ taskId: 't' });
  expect(seen.messages).toMatchObject([
    { events: [], version: { index: meta.version.index - 2 } },
    { version: meta.version, events: [{ action: UPDATE, oldObject: { task: { desiredState: TaskState.RUNNING } } }] },
    { events: [{ action: REMOVE, object: { task: { id: 't' } } }] },
  ]);
  seen.cancel();
  await plane.clock.advance();
  expect(plane.solo.store.watcherCount).toBe(0);
});

test.each([
  [[{ id: 't1' }], ['t1']],
  [[{ idPrefix: 't' }, { nodeId: 'b' }], ['t2']],
  [[{ namePrefix: 'web.1.' }], ['t1']],
  [[{ slot: { serviceId: 's', slot: 2 } }], ['t2']],
  [[{ desiredState: TaskState.NEW }], ['t2']],
  [[{ customPrefix: { index: 'team', value: 'bl' } }], ['t1']],
  [[{ custom: { index: 'team', value: 'bl' } }], []],
  [[{ referencedSecretId: 'key' }], ['t2']],
])('filters %j', async (filters, ids) => {
  const seen = await watch({ entries: [{ kind: 'task', action: CREATE, filters }] });
  const web = { serviceId: 's', serviceAnnotations: { name: 'web' } };
  await plane.addTask('t1', 'a', { ...web, slot: 1, annotations: { indices: [{ key: 'team', val: 'blue' }] } });
  const spec = { container: { secrets: [{ secretId: 'key' }] } };
  await plane.addTask('t2', 'b', { ...web, slot: 2, desiredState: TaskState.NEW, spec });
  expect(summary(seen)).toEqual(ids.map((id) => `${CREATE} ${id}`));
});

test('a watch resumes after a version, unless that is too old or yet to come', async () => {
  const entries = [{ kind: 'task', action: ALL }];
  const { meta } = await plane.addTask('before', 'a');
  await plane.addTask('after', 'a');
  expect(summary(await watch({ entries, resumeFrom: meta.version }))).toEqual([`${CREATE} after`]);
  expect((await watch({ entries, resumeFrom: { index: 999 } })).error.message).toContain('in the future');
  for (let i = 0; i < 12; i++) await plane.createFile('config', `big${i}`, 'x'.repeat(1_000_000));
  const { error } = await watch({ entries, resumeFrom: meta.version });
  expect(error).toMatchObject({ code: Code.OutOfRange, message: expect.stringContaining('too old') });
});

test('the end of a term is an error, and never a clean end', async () => {
  const seen = await watch({ entries: [{ kind: 'node', action: ALL }] });
  plane.elect();
  await plane.clock.advance();
  expect(seen.error).toMatchObject({ code: Code.Unavailable });
});

test.each([
  [{ action: ALL }, 'no kind of object specified'],
  [{ kind: 'pod', action: ALL }, 'unknown kind of object "pod"'],
  [{ kind: 'task' }, 'unrecognized action'],
  [{ kind: 'node', action: ALL, filters: [{ serviceId: 's' }] }, 'a node cannot be selected by serviceId'],
  [{ kind: 'node', action: ALL, filters: [{}] }, 'selects by nothing'],
])('refuses %j', async (entry, cause) => {
  const { error } = await watch({ entries: [entry] });
  expect(error).toMatchObject({ code: Code.InvalidArgument, message: expect.stringContaining(cause) });
});
