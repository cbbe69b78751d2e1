// Whole nodes, and who the leader lets into the quorum.
import { expect, test } from 'vitest';
import { bind } from '../../src/api/calls.js';
import {
  CreateServiceRequest,
  DispatcherDefinition,
  HealthDefinition,
  NetworkSpec,
  NodeRole,
  RaftMembershipDefinition,
  SessionRequest,
} from '../../src/api/swarmkit.js';
import { clusterOf } from '../../src/model/view.js';
import { handlerTable, localChannel } from '../../src/rpc/local.js';
import { World } from './world.js';

/** A manager, and a worker that has gone, in whose name the test speaks as a stock Engine would. */
async function cluster() {
  const world = new World(1);
  const { clock, network } = world;
  const [founder, other] = world.machines;
  await clock.run(Promise.all([founder.boot(), other.boot()]));
  await clock.run(founder.node.found({ listenAddress: founder.address }, {}));
  const { store, replication, invoke } = founder.manager;
  const token = clusterOf(store.committed).rootCa.joinTokens.worker;
  await clock.run(
    other.node.join({ listenAddress: other.address, remoteAddresses: [founder.address], token, availability: 0 }),
  );
  const { nodeId } = other;
  const identity = { ...other.node.member.keys.identity, role: 'swarm-manager' };
  other.kill();
  const channel = localChannel(clock, invoke, { identity, address: '10.9.0.9:40000' });
  const health = { answer: Promise.resolve() };
  const check = () => health.answer.then(() => ({ status: 1 }));
  network.listen('10.9.0.9:2377', handlerTable([bind(HealthDefinition, { check })]).invoke);
  return {
    world,
    other,
    clock,
    health,
    size: () => replication.members().length,
    join: () => channel.client(RaftMembershipDefinition).join({ addr: '10.9.0.9:2377' }),
    async describe(engineVersion) {
      const request = SessionRequest.create({ description: { hostname: 'stock', engine: { engineVersion } } });
      await clock.run(channel.client(DispatcherDefinition).session(request)[Symbol.asyncIterator]().next());
      await clock.advance(1000);
    },
    async setRole(desiredRole) {
      const { meta, spec } = store.committed.get('node', nodeId);
      await clock.run(
        founder.control.updateNode({ nodeId, nodeVersion: meta.version, spec: { ...spec, desiredRole } }),
      );
      await clock.advance(100);
    },
    useSeccomp() {
      const container = { image: 'web', privileges: { seccomp: { mode: 1 } } };
      const spec = { annotations: { name: 'web' }, replicated: { replicas: 0 }, task: { container } };
      return clock.run(founder.control.createService(CreateServiceRequest.create({ spec })));
    },
  };
}

test('a node that is demoted while it joins is not added, since its manager is about to stop', async () => {
  const { clock, health, size, join, setRole } = await cluster();
  await setRole(NodeRole.MANAGER);
  health.answer = new Promise((resolve) => clock.after(1000, resolve));
  const joined = join().catch(({ message }) => message);
  await setRole(NodeRole.WORKER);
  expect([await clock.run(joined), size()]).toEqual([expect.stringContaining('is to be a worker'), 1]);
});

test('a stock manager that would drop a setting in use cannot join or be promoted until it is upgraded', async () => {
  const { clock, size, join, describe, setRole, useSeccomp } = await cluster();
  const refusal = /stock runs Docker 20\.10\.24, which would drop seccomp .* service web/;
  await describe('20.10.24');
  await setRole(NodeRole.MANAGER);
  await useSeccomp();
  await expect(clock.run(join())).rejects.toThrow(refusal);
  await setRole(NodeRole.WORKER);
  await expect(setRole(NodeRole.MANAGER)).rejects.toThrow(refusal);
  await describe('25.0.1');
  await setRole(NodeRole.MANAGER);
  await clock.run(join());
  expect(size()).toBe(2);
});

test('a stock manager cannot join or be promoted while an overlay has tasks on our nodes', async () => {
  const { world, clock, size, join, describe, setRole } = await cluster();
  const [{ control }] = world.machines;
  await describe('20.10.24');
  await setRole(NodeRole.MANAGER);
  const networkSpec = NetworkSpec.create({ annotations: { name: 'back', labels: { 'starling.nodes': 'starling' } } });
  const { network } = await clock.run(control.createNetwork({ spec: networkSpec }));
  const task = { container: { image: 'web' }, networks: [{ target: network.id }] };
  const spec = { annotations: { name: 'web' }, replicated: { replicas: 1 }, task };
  const { service } = await clock.run(control.createService(CreateServiceRequest.create({ spec })));
  await expect(clock.run(join())).rejects.toThrow('swarmctl migrate network back --to docker');
  await setRole(NodeRole.WORKER);
  await expect(setRole(NodeRole.MANAGER)).rejects.toThrow('would split network back');
  await clock.run(control.removeService({ serviceId: service.id }));
  await setRole(NodeRole.MANAGER);
  await clock.run(join());
  expect(size()).toBe(2);
});

// With some of these delays, its new certificate arrives in the middle of a call to join.
test.each([1, 20, 50, 90, 150])(
  'a node that was demoted before it had a log starts as a worker, %i ms away',
  async (ms) => {
    const { world, other, clock, setRole } = await cluster();
    await setRole(NodeRole.MANAGER);
    void other.boot();
    await clock.until(() => other.node.state().isManager);
    other.kill();
    await setRole(NodeRole.WORKER);
    world.network.delayMs = () => ms;
    await clock.run(other.boot());
    expect(world.failure).toBeUndefined();
    expect(other.node.state()).toMatchObject({ state: 'active', isManager: false });
  },
);
