import { expect, test, vi } from 'vitest';
import { simulatedRuntime } from '../../../test/support/runtime.js';
import { soloStore, soloTerm } from '../../../test/support/store.js';
import { unavailable } from '../../api/errors.js';
import { Node, NodeRole } from '../../api/swarmkit.js';
import { startRoleManager } from './role-manager.js';

const { MANAGER, WORKER } = NodeRole;

/** `roles` gives each node's role and desired role. The leader's node is `leader`. */
async function managing(roles, members) {
  const runtime = simulatedRuntime();
  const solo = soloStore(runtime);
  const write = (run) => runtime.clock.run(solo.head.transact(run));
  await write((tx) => {
    for (const [id, [role, desiredRole]] of Object.entries(roles))
      tx.create('node', Node.create({ id, role, spec: { desiredRole } }));
  });
  const quorum = { members: new Set(members), obstacle: undefined, removals: [] };
  const roleOf = (id) => solo.store.committed.get('node', id)?.role;
  const membership = {
    members: () => [...quorum.members].map((nodeId) => ({ nodeId })),
    onChange() {},
    whyNotRemove: () => quorum.obstacle,
    async remove(id) {
      quorum.removals.push([id, roleOf(id)]);
      if (id !== 'leader') return quorum.members.delete(id);
      solo.depose();
      throw unavailable('handed over');
    },
  };
  startRoleManager({ ...soloTerm(runtime, solo), membership });
  const desire = (id, desiredRole) =>
    write((tx) => tx.update('node', { ...tx.get('node', id), spec: { ...tx.get('node', id).spec, desiredRole } }));
  return { clock: runtime.clock, quorum, roleOf, desire };
}

test('a promotion is made at once, and a demotion waits until the quorum can spare the member', async () => {
  const { clock, quorum, roleOf, desire } = await managing({ leader: [MANAGER, MANAGER], a: [WORKER, WORKER] }, [
    'leader',
  ]);
  await desire('a', MANAGER);
  await clock.until(() => roleOf('a') === MANAGER, 0);
  quorum.members.add('a');
  quorum.obstacle = 'it would lose quorum';
  await desire('a', WORKER);
  await clock.advance(60_000);
  expect([roleOf('a'), quorum.removals]).toEqual([MANAGER, []]);
  quorum.obstacle = undefined;
  await clock.until(() => roleOf('a') === WORKER, 5000);
  expect(quorum.removals).toEqual([['a', MANAGER]]);
  await clock.advance();
  expect(clock.pendingTimers).toBe(0);
});

test('a new leader evicts members with no node, finishes what was begun, and demotes itself last', async () => {
  const roles = { leader: [MANAGER, WORKER], left: [MANAGER, WORKER], stays: [MANAGER, MANAGER] };
  const { clock, quorum, roleOf } = await managing(roles, ['leader', 'gone', 'stays']);
  await clock.advance(1000);
  expect(quorum.removals.map(([id]) => id)).toEqual(['gone', 'leader']);
  expect(['leader', 'left', 'stays'].map(roleOf)).toEqual([MANAGER, WORKER, MANAGER]);
});

test('the loop is started again after an error that it did not expect', async () => {
  const runtime = simulatedRuntime();
  const term = soloTerm(runtime, soloStore(runtime));
  const members = vi.spyOn(term.membership, 'members').mockReturnValue([]);
  members.mockImplementationOnce(() => {
    throw new Error('bug');
  });
  startRoleManager(term);
  await runtime.clock.until(() => members.mock.calls.length > 1);
  expect(runtime.log.errors()).toMatchObject([{ loop: 'role changes' }]);
});
