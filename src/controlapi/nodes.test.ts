import { beforeEach, expect, test } from 'vitest';
import { controlPlane } from '../../test/support/control.js';
import { Code } from '../api/errors.js';
import { NodeRole, NodeStatus_State, RaftMemberStatus_Reachability, TaskState } from '../api/swarmkit.js';

const MANAGERS = ['leader', 'm2', 'm3'];
let plane;
let control;

const member = (nodeId, reachable = true) => ({
  raftId: '7',
  nodeId,
  address: `${nodeId}:2377`,
  leader: nodeId === 'leader',
  reachable,
  implementation: 'starling',
});

beforeEach(async () => {
  const role = NodeRole.MANAGER;
  const worker = {
    id: 'w',
    spec: { annotations: { labels: { zone: 'east' } } },
    description: { hostname: 'worker-1', engine: { labels: { disk: 'ssd' } } },
    status: { state: NodeStatus_State.READY },
  };
  plane = await controlPlane({ nodes: [...MANAGERS.map((id) => ({ id, role, spec: { desiredRole: role } })), worker] });
  plane.setMembers(MANAGERS.map((id) => member(id)));
  control = plane.control;
});

function demote(nodeId) {
  const { meta, spec } = plane.view.get('node', nodeId);
  return control.updateNode({ nodeId, nodeVersion: meta.version, spec: { ...spec, desiredRole: NodeRole.WORKER } });
}

test('nodes are listed by every filter, and managers with their place in Raft', async () => {
  const ids = async (filters) => (await control.listNodes({ filters })).nodes.map(({ id }) => id);
  for (const filters of [
    { names: ['worker-1'] },
    { namePrefixes: ['wor'] },
    { labels: { disk: 'ssd' } },
    { nodeLabels: { zone: '' } },
  ]) {
    expect(await ids(filters)).toEqual(['w']);
  }
  expect(await ids({ roles: [NodeRole.MANAGER] })).toEqual(MANAGERS);
  expect(await ids({ labels: { zone: '' } })).toEqual([]);
  const { managerStatus } = (await control.getNode({ nodeId: 'leader' })).node;
  expect(managerStatus).toMatchObject({ leader: true, reachability: RaftMemberStatus_Reachability.REACHABLE });
});

test('demotions that have not been carried out yet cannot add up to the last manager', async () => {
  await demote('m2');
  await demote('m3');
  await expect(demote('leader')).rejects.toMatchObject({
    code: Code.FailedPrecondition,
    message: 'attempting to demote the last manager of the swarm',
  });
});

test('a demotion that would lose quorum names the manager that is missing', async () => {
  plane.setMembers([member('leader'), member('m2'), member('m3', false)]);
  await expect(demote('m2')).rejects.toThrow(/loss of quorum: .* m3 cannot be reached/);
  await demote('m3');
});

test('a member of Raft is not removed, even by force', async () => {
  await expect(control.removeNode({ nodeId: 'm2', force: true })).rejects.toThrow('must be demoted');
  await demote('m2');
  await expect(control.removeNode({ nodeId: 'm2', force: true })).rejects.toThrow('demotion is under way');
});

test('a removal right after a demotion waits for Raft to let the node go', async () => {
  await demote('m2');
  plane.clock.after(100, () => plane.setMembers([member('leader'), member('m3')]));
  await control.removeNode({ nodeId: 'm2' });
  expect(plane.view.get('node', 'm2')).toBeUndefined();
});

test('removing a live node takes force, bars its certificate and orphans its tasks', async () => {
  await plane.addTask('live', 'w', { status: { state: TaskState.RUNNING } });
  await plane.addTask('done', 'w', { status: { state: TaskState.COMPLETE } });
  await expect(control.removeNode({ nodeId: 'w' })).rejects.toThrow("node w is not down and can't be removed");
  await control.removeNode({ nodeId: 'w', force: true });
  expect(plane.view.get('cluster', 'cluster').blacklistedCertificates).toHaveProperty('w');
  expect(plane.view.all('task').map(({ status }) => status.state)).toEqual([TaskState.ORPHANED, TaskState.COMPLETE]);
});
