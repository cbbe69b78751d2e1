// Whole nodes, with their agents and managers, over the months that a certificate lasts.
import { expect, test } from 'vitest';
import { CreateServiceRequest, TaskState } from '../../src/api/swarmkit.js';
import { LONGEST_WAIT_MS } from '../../src/ca/renewal.js';
import { clusterOf } from '../../src/model/view.js';
import { World } from './world.js';

const DAY_MS = 86_400_000;

test('renewal drops no session and restarts no task', async () => {
  const world = new World(1, { verbose: true });
  const { clock } = world;
  const [manager, worker] = world.machines;
  await clock.run(Promise.all([manager.boot(), worker.boot()]));
  await clock.run(manager.node.found({ listenAddress: manager.address }, {}));
  const state = manager.manager.store.committed;
  const token = clusterOf(state).rootCa.joinTokens.worker;
  await clock.run(
    worker.node.join({ listenAddress: worker.address, remoteAddresses: [manager.address], token, availability: 0 }),
  );
  const spec = { annotations: { name: 'web' }, global: {}, task: { container: { image: 'web' } } };
  await clock.run(manager.control.createService(CreateServiceRequest.create({ spec })));
  await clock.until(() => state.all('task').filter(({ status }) => status.state === TaskState.RUNNING).length === 2);

  const members = [manager, worker].map(({ node }) => node.member);
  const sessions = () => world.trace.filter((line) => line.includes('session established'));
  const before = [sessions(), state.all('task')];
  expect(sessions()).toHaveLength(2);
  clock.skew = 80 * DAY_MS;
  await clock.until(
    () => members.every(({ keys }) => keys.leaf.notAfter > clock.now() + 80 * DAY_MS),
    2 * LONGEST_WAIT_MS,
  );
  await clock.advance(60_000);
  expect([sessions(), state.all('task')]).toEqual(before);
  expect(world.failure).toBeUndefined();
});
