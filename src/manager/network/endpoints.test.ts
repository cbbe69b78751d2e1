import { expect, onTestFinished, test, vi } from 'vitest';
import { networkedLeader, ours, STOCK, subnet } from '../../../test/support/networking.js';
import { Directory } from '../../agent/network/directory.js';
import { Code } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import { EndpointsDefinition } from '../../api/starling.js';
import { NodeDescription, NodeStatus, NodeStatus_State, TaskState } from '../../api/swarmkit.js';
import { capabilityLabels } from '../../model/capabilities.js';
import { DATA_PATH_LABELS } from '../../model/networks.js';
import { Queue } from '../../runtime/queue.js';
import { Catalog } from './catalog.js';
import { WITHDRAW_WAIT_MS } from './endpoints.js';
import { GATHER_MS } from './gathering.js';

/** An agent that acknowledges each message, unless it is `stuck`. */
async function follow(leader, nodeId, directory = new Directory()) {
  const agent = { directory, messages: [], changes: [], stuck: false, probes: { unattendedIds: [] } };
  const receipts = new Queue();
  agent.catchUp = () => receipts.push({ sequence: agent.messages.at(-1).sequence, probes: agent.probes });
  agent.joined = () => [...directory.overlays.values()].map(({ network }) => nameOf(network)).sort();
  agent.tasksOn = ({ id }) => [...directory.overlays.get(id).tasks.values()];
  const read = async () => {
    const parts = [];
    for await (const message of leader.clientOf(EndpointsDefinition, nodeId).follow(receipts)) {
      agent.messages.push(message);
      parts.push(message);
      if (message.continued) continue;
      agent.changes.push(directory.apply(parts.splice(0)));
      if (!agent.stuck) agent.catchUp();
    }
  };
  read().catch(() => {});
  await leader.clock.advance();
  return agent;
}

async function twoTasks() {
  const leader = await networkedLeader();
  for (const [i, id] of ['a', 'b', 'c'].entries()) await leader.node(id, ours(`192.0.2.${i + 1}`));
  const network = await leader.network('net', subnet('10.1.0.0/16'));
  const web = await leader.service('web', [network]);
  const agents = { a: await follow(leader, 'a'), b: await follow(leader, 'b'), c: await follow(leader, 'c') };
  const onA = await leader.move(await leader.task(web), 'RUNNING', 'a');
  const onB = await leader.move(await leader.task(web), 'STARTING', 'b');
  await leader.clock.advance(GATHER_MS);
  return { leader, network, web, onA, onB, ...agents };
}

const known = ({ directory }) => [...directory.networks.values()].map(({ spec }) => spec.annotations.name);

test('an agent hears only of the networks that it needs, and then only of what changes', async () => {
  const { leader, network, onA, onB, a, c } = await twoTasks();
  expect(a.joined()).toEqual(['net']);
  expect(a.tasksOn(network).map(({ serving }) => serving)).toEqual([true, false]);
  await leader.move(onB, 'RUNNING');
  expect(a.messages.at(-1).overlays).toMatchObject([
    { reset: false, members: [], services: [], tasks: [{ id: onB.id, serving: true }] },
  ]);
  expect(c.messages).toMatchObject([{ complete: true, dataPathPort: 4789, overlays: [{ joined: false }] }]);
  await leader.move(onA, 'FAILED');
  expect(known(a)).toEqual(['ingress']);
});

test('news that no request depends on is gathered, and all other news takes it along at once', async () => {
  const { leader, network, web, onB, a, b } = await twoTasks();
  const serves = (agent, { id }) => agent.tasksOn(network).find((task) => task.id === id)?.serving;
  const before = a.messages.length;
  const db = await leader.service('db', [network]);
  const first = await leader.move(await leader.task(db), 'STARTING', 'b');
  expect([serves(b, first), a.messages.length]).toEqual([false, before]);
  await leader.clock.advance(GATHER_MS);
  expect([serves(a, first), a.messages.length]).toEqual([false, before + 1]);

  // The task of web that serves already may not be ready, or its host may be dead.
  await leader.move(onB, 'RUNNING');
  const third = await leader.move(await leader.task(web), 'RUNNING', 'b');
  expect([serves(a, onB), serves(a, third)]).toEqual([true, undefined]);
  await leader.move(first, 'RUNNING');
  expect([serves(a, first), serves(a, third)]).toEqual([true, true]);
  await leader.move(onB, 'FAILED');
  expect(serves(a, onB)).toBeUndefined();
  await leader.clock.advance(GATHER_MS);
  expect(serves(a, await leader.move(await leader.task(web), 'RUNNING', 'b'))).toBe(true);
});

test("a plain container's address is told at once, since it may be running already", async () => {
  const { leader, network, web, a } = await twoTasks();
  const plain = await leader.update('task', await leader.task(web), { serviceId: '' });
  await leader.move(plain, 'ASSIGNED', 'b');
  expect(a.tasksOn(network).map(({ id }) => id)).toContain(plain.id);
});

test('a withdrawal does not wait for news that is gathered before it, or during it', async () => {
  const { leader, network, onB, a } = await twoTasks();
  const start = leader.clock.monotonic();
  await leader.service('db', [network]);
  a.stuck = true;
  const withdrawn = leader.clientOf(EndpointsDefinition, 'b').withdraw({ taskId: onB.id });
  await leader.clock.advance();
  expect(a.directory.overlays.get(network.id).services.has('db')).toBe(true);
  await leader.service('cache', [network]);
  expect(a.directory.overlays.get(network.id).services.has('cache')).toBe(true);
  a.catchUp();
  await leader.clock.run(withdrawn);
  expect(leader.clock.monotonic()).toBe(start);
});

test('every node knows ingress and the attachable networks, and is on ingress only while something is published', async () => {
  const { leader, c } = await twoTasks();
  const open = await leader.network('open', { attachable: true });
  expect([known(c), c.joined()]).toEqual([['ingress', 'open'], []]);
  const site = await leader.service(
    'site',
    [],
    { ports: [{ targetPort: 80 }] },
    { 'starling.publish-address': '10.2.0.0/16' },
  );
  const [ingress] = c.directory.overlays.values();
  expect(ingress.members.size).toBe(3);
  expect(ingress.services.get('site')).toMatchObject({
    ports: [{ publishedPort: 30_000 }],
    publishAddresses: ['10.2.0.0/16'],
  });
  await leader.remove('service', site);
  await leader.remove('network', open);
  expect([known(c), c.joined()]).toEqual([['ingress'], []]);
});

test('each port has its own addresses, and an older agent is told the least open', async () => {
  const { leader, c } = await twoTasks();
  const ports = [81, 82, 83, 0].map((publishedPort) => ({ publishedPort, targetPort: 80 }));
  const labels = {
    'starling.publish-address': '127.0.0.1',
    'starling.publish-address.ports': '82=*,83=10.0.0.1,83/udp=*,:80=10.2.0.0/16',
  };
  await leader.service('site', [], { ports }, labels);
  const [ingress] = c.directory.overlays.values();
  expect(ingress.services.get('site')).toMatchObject({
    publishAddresses: ['127.0.0.1/32'],
    portAddresses: [
      { port: '81/tcp', addresses: ['127.0.0.1/32'] },
      { port: '82/tcp', addresses: ['0.0.0.0/0', '::/0'] },
      { port: '83/tcp', addresses: ['10.0.0.1/32'] },
      { port: '30000/tcp', addresses: ['10.2.0.0/16'] },
    ],
  });
});

test('a new leader repeats nothing that the agent must act on, but what it missed', async () => {
  const { leader, network, onA, onB, a } = await twoTasks();
  await leader.elect();
  await leader.move(onB, 'FAILED');
  const again = await follow(leader, 'a', a.directory);
  expect(again.tasksOn(network).map(({ id }) => id)).toEqual([onA.id]);
  const touched = again.changes[0].overlays.get(network.id);
  expect([[...touched.tasks], [...touched.members], touched.departed]).toEqual([[onB.id], ['b'], ['10.1.0.5']]);
});

test('a withdrawal waits for every node on the network, but not for long, and not for one that is down', async () => {
  const { leader, network, onA, onB, b } = await twoTasks();
  const { clock } = leader;
  const withdraw = (nodeId, { id }) => leader.clientOf(EndpointsDefinition, nodeId).withdraw({ taskId: id });
  const timed = async (work) => {
    const start = clock.monotonic();
    await clock.run(work);
    return clock.monotonic() - start;
  };
  await expect(clock.run(withdraw('b', onA))).rejects.toMatchObject({ code: Code.PermissionDenied });
  b.stuck = true;
  clock.after(300, b.catchUp);
  expect(await timed(withdraw('a', onA))).toBe(300);
  expect(b.tasksOn(network).find(({ id }) => id === onA.id).serving).toBe(false);
  await leader.move(onB, 'RUNNING');
  expect(await timed(withdraw('a', onA))).toBe(WITHDRAW_WAIT_MS);
  await leader.update('node', { id: 'b' }, { status: NodeStatus.fromPartial({ state: NodeStatus_State.DOWN }) });
  expect(await timed(withdraw('a', onA))).toBe(0);
});

test('a task that is to stop on a lost node counts as gone', async () => {
  const { leader, network, onA, onB, a } = await twoTasks();
  await leader.update('task', onB, { desiredState: TaskState.SHUTDOWN });
  expect(a.tasksOn(network)).toHaveLength(2);
  await leader.update('node', { id: 'b' }, { status: NodeStatus.fromPartial({ state: NodeStatus_State.DOWN }) });
  expect(a.tasksOn(network).map(({ id }) => id)).toEqual([onA.id]);
});

test('stock nodes are in no records, and nodes without WireGuard in none of an encrypted network', async () => {
  const { leader, network, web, a } = await twoTasks();
  await leader.node('stock', STOCK);
  await leader.move(await leader.task(web), 'RUNNING', 'stock');
  expect(a.tasksOn(network).map(({ nodeId }) => nodeId)).toEqual(['a', 'b']);
  await leader.node('safe', ours('192.0.2.9', { [DATA_PATH_LABELS.encryption]: 'wireguard' }));
  const secret = await leader.network('secret', { driverConfig: { options: { encrypted: '' } } });
  const service = await leader.service('hidden', [secret]);
  for (const nodeId of ['a', 'safe']) await leader.move(await leader.task(service), 'RUNNING', nodeId);
  expect(a.joined()).toEqual(['net']);
  expect((await follow(leader, 'safe')).tasksOn(secret).map(({ nodeId }) => nodeId)).toEqual(['safe']);
});

test("a node's key reaches only its encrypted networks, and a node that lost its address serves nothing", async () => {
  const { leader, network, web, a } = await twoTasks();
  const key = Buffer.alloc(32, 7).toString('base64');
  await leader.node('d', ours('192.0.2.9', { [DATA_PATH_LABELS.key]: key, [DATA_PATH_LABELS.lost]: 'it is gone' }));
  const secret = await leader.network('secret', { driverConfig: { options: { encrypted: '' } } });
  for (const service of [web, await leader.service('hidden', [secret])])
    await leader.move(await leader.task(service), 'RUNNING', 'd');
  const { overlays } = (await follow(leader, 'd')).directory;
  expect([secret, network].map(({ id }) => overlays.get(id).members.get('d').tunnelKey)).toEqual([key, '']);
  expect(a.tasksOn(network).find(({ nodeId }) => nodeId === 'd').serving).toBe(false);
});

test('a large network comes in several messages that take effect together', async () => {
  const { leader, network, onA } = await twoTasks();
  for (let batch = 0; batch < 5; batch++) {
    const copies = Array.from({ length: 500 }, (_, i) => ({ ...onA, id: `copy${batch}x${i}` }));
    await leader.settled(leader.solo.head.transact((tx) => copies.map((copy) => tx.create('task', copy))));
  }
  const agent = await follow(leader, 'a');
  expect(agent.messages.map(({ continued }) => continued)).toEqual([true, false]);
  expect(agent.tasksOn(network)).toHaveLength(2502);
});

test('a slow agent that leaves a network and joins it again hears what changed in between', async () => {
  const { leader, network, web, onA, onB } = await twoTasks();
  const stream = leader.clientOf(EndpointsDefinition, 'a').follow(new Queue())[Symbol.asyncIterator]();
  const directory = new Directory();
  const read = async () => directory.apply([(await leader.clock.run(stream.next())).value]);
  await read();
  await leader.move(onA, 'FAILED');
  await leader.move(onB, 'RUNNING');
  const again = await leader.move(await leader.task(web), 'STARTING', 'a');
  await read();
  expect([...directory.overlays.get(network.id).tasks.values()]).toMatchObject([
    { id: onB.id, serving: true },
    { id: again.id, serving: false },
  ]);
});

test('agents get the keys for probes, and are told of a node that takes no part in them', async () => {
  const { leader, network, a, b } = await twoTasks();
  const ignores = () => a.directory.overlays.get(network.id).members.get('b').ignoresProbes;
  expect([a.directory.probeKeys.length, ignores()]).toEqual([3, false]);
  b.probes = undefined;
  b.catchUp();
  await leader.clock.advance();
  expect(ignores()).toBe(true);
  const [, ...staying] = a.directory.probeKeys;
  await leader.clock.advance(12 * 3_600_000);
  expect(a.directory.probeKeys.slice(0, 2)).toEqual(staying);
});

test('a task that is moved off an unattended node serves until its replacement does', async () => {
  const { leader, network, web, onA, onB, b } = await twoTasks();
  const serving = () => b.tasksOn(network).flatMap(({ id, serving }) => (serving ? id : []));
  const description = { engine: ours('192.0.2.1', capabilityLabels({ executor: 'docker' })) };
  const status = NodeStatus.fromPartial({ state: NodeStatus_State.DISCONNECTED });
  await leader.update('node', { id: 'a' }, { status, description: NodeDescription.fromPartial(description) });
  await leader.update('task', onB, { slot: 1, serviceId: web.id });
  await leader.update('task', onA, { slot: 1, desiredState: TaskState.SHUTDOWN });
  expect(serving()).toEqual([onA.id]);
  await leader.move(onB, 'RUNNING');
  expect(b.tasksOn(network).map(({ id }) => id)).toEqual([onB.id]);
});

test('a catalog that fails to load is loaded again', async () => {
  const bug = vi.spyOn(Catalog.prototype, 'load').mockRejectedValueOnce(new Error('bug'));
  onTestFinished(() => bug.mockRestore());
  const leader = await networkedLeader();
  await leader.node('a', ours('192.0.2.1'));
  const agent = await follow(leader, 'a');
  await leader.clock.advance(1000);
  expect(agent.messages).toMatchObject([{ complete: true }]);
});
