import { expect, test } from 'vitest';
import { Node, NodeStatus_State, Task, TaskState } from '../../api/swarmkit.js';
import { unmoved } from './drain-wait.js';

const { PENDING, RUNNING, SHUTDOWN } = TaskState;
const node = (state) => Node.fromPartial({ id: 'a', status: { state } });
const task = (id, nodeId, desiredState, state) =>
  Task.fromPartial({ id, nodeId, serviceId: 'web', slot: 1, desiredState, status: { state, err: 'no room' } });
const left = [task('old', 'a', RUNNING, RUNNING)];
const waits = (tasks, state = NodeStatus_State.READY) => unmoved(node(state), left, tasks).join('; ');

test('a drain is over once the old task has stopped and the new one runs', () => {
  expect(waits(left)).toMatch(/old has yet to stop$/);
  expect(waits([task('old', 'a', SHUTDOWN, SHUTDOWN), task('new', '', RUNNING, PENDING)])).toMatch(/run: no room$/);
  expect(waits([task('old', 'a', SHUTDOWN, SHUTDOWN), task('new', 'b', RUNNING, RUNNING)])).toBe('');
});

test('a node that is down never says that its task has stopped', () => {
  const tasks = [task('old', 'a', SHUTDOWN, RUNNING), task('new', 'b', RUNNING, RUNNING)];
  expect([waits(tasks), waits(tasks, NodeStatus_State.DOWN)]).toEqual([expect.stringMatching(/stop$/), '']);
});
