import { expect, onTestFinished, test, vi } from 'vitest';
import { simulatedRuntime } from '../../../test/support/runtime.js';
import { soloStore, soloTerm } from '../../../test/support/store.js';
import { Node, NodeSpec_Membership, NodeStatus_State, Task, TaskState } from '../../api/swarmkit.js';
import { Placer } from './placer.js';
import { Runner } from './runner.js';

const pending = (id) =>
  Task.fromPartial({
    id,
    serviceId: id,
    specVersion: { index: 1 },
    spec: { container: { image: 'web' } },
    desiredState: TaskState.RUNNING,
    status: { state: TaskState.PENDING },
  });

test('a group of tasks that cannot be assigned holds up no other, and is tried again', async () => {
  const runtime = simulatedRuntime();
  const { clock, log } = runtime;
  const solo = soloStore(runtime);
  solo.head.addStage(new Runner(runtime, soloTerm(runtime, solo)));
  const { decide } = Placer.prototype;
  const bug = vi.spyOn(Placer.prototype, 'decide').mockImplementation(function (task) {
    if (task.id === 'bad') throw new Error('bug');
    return decide.call(this, task);
  });
  onTestFinished(() => bug.mockRestore());
  const nodeOf = (id) => solo.store.committed.get('task', id).nodeId;

  solo.head.write((tx) => {
    const spec = { membership: NodeSpec_Membership.ACCEPTED };
    tx.create('node', Node.fromPartial({ id: 'n', spec, description: {}, status: { state: NodeStatus_State.READY } }));
    for (const id of ['bad', 'good']) tx.create('task', pending(id));
  });
  await clock.advance();
  expect([nodeOf('bad'), nodeOf('good')]).toEqual(['', 'n']);
  expect(log.errors()).toMatchObject([{ service: 'bad' }]);
  expect(solo.store.committed.get('task', 'bad').status.err).toContain('internal error');

  await clock.advance(60_000);
  expect(log.errors().length).toBeLessThan(10);
  bug.mockRestore();
  await clock.until(() => nodeOf('bad') === 'n');
});
