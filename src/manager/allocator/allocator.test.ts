import { expect, test } from 'vitest';
import { addressesOf, networkedLeader, ours, STOCK, subnet } from '../../../test/support/networking.js';
import { Code } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import { EndpointSpec, NetworkAttachmentConfig, ResourceAllocatorDefinition, TaskState } from '../../api/swarmkit.js';
import { addressUseOf, WITH_ADDRESS_USE } from '../../model/address-use.js';
import { VXLAN_IDS_OPTION, vxlanIdsOf } from '../../model/networks.js';
import { hasEnded } from '../../model/tasks.js';
import { ROTATION_MS } from './gossip-keys.js';

test("a new cluster gets stock's networks, and a removed ingress stays removed until it is made again", async () => {
  const leader = await networkedLeader();
  const stock = await leader.node('stock', STOCK);
  expect(leader.view.all('network').map(nameOf).sort()).toEqual(['bridge', 'host', 'ingress']);
  expect(stock.attachments).toMatchObject([
    {
      addresses: ['10.0.0.2/24'],
      network: {
        driverState: { name: 'overlay', options: { [VXLAN_IDS_OPTION]: '4096' } },
        ipam: { driver: { name: 'default' }, configs: [{ subnet: '10.0.0.0/24', gateway: '10.0.0.1' }] },
      },
    },
  ]);
  await leader.control('removeNetwork', { name: 'ingress' });
  await leader.elect();
  expect(leader.view.count('network')).toBe(2);
  expect(leader.fresh('node', stock).attachments).toEqual([]);
  await leader.network('edge', { ingress: true, ...subnet('10.7.0.0/16') });
  expect(leader.fresh('node', stock).attachments).toMatchObject([{ addresses: ['10.7.0.2/16'] }]);
});

test('a task gets addresses and the endpoint, and its node an address for as long as it runs', async () => {
  const leader = await networkedLeader();
  const node = await leader.node('a');
  const network = await leader.network('net', { ipam: { configs: [{ subnet: 'fd00:1::/64' }] } });
  const service = await leader.service('web', [{ target: network.id, aliases: ['www'] }], {
    ports: [{ targetPort: 80 }],
  });
  expect(service.endpoint.virtualIps.map(({ addr }) => addr)).toEqual(['10.0.0.2/24', '10.0.1.2/24', 'fd00:1::2/64']);
  const task = await leader.task(service);
  expect(task).toMatchObject({ status: { state: TaskState.PENDING }, endpoint: service.endpoint });
  expect(addressesOf(task)).toEqual(['10.0.0.3/24', '10.0.1.3/24', 'fd00:1::3/64']);
  expect(task.networks[1].aliases).toEqual(['www']);
  await leader.move(task, 'ASSIGNED', 'a');
  expect(leader.fresh('node', node).attachments).toHaveLength(2);
  await leader.move(task, 'FAILED');
  expect(leader.fresh('node', node).attachments).toEqual([]);
});

test('a service with nothing to allocate is not written again', async () => {
  const leader = await networkedLeader();
  const service = await leader.service('web', [], {});
  expect(service.endpoint).toBeUndefined();
  expect((await leader.task(service)).status.state).toBe(TaskState.PENDING);
});

test('dynamic ports avoid chosen ones, survive updates and leaders, and are freed', async () => {
  const leader = await networkedLeader();
  const published = ({ endpoint }) => endpoint.ports.map(({ publishedPort }) => publishedPort);
  await leader.service('chosen', [], { ports: [{ publishedPort: 30_000, publishMode: 1 }] });
  const ports = [
    { targetPort: 80 },
    { targetPort: 80 },
    { targetPort: 53, protocol: 1 },
    { targetPort: 1, publishMode: 1 },
  ];
  const web = await leader.service('web', [], { ports });
  expect(published(web)).toEqual([30_001, 30_002, 30_000, 0]);
  await leader.elect();
  const change = (endpoint) => leader.update('service', web, { spec: { ...web.spec, endpoint } });
  expect(published(await change(EndpointSpec.fromPartial({ ports: [{ targetPort: 81 }, ports[0]] })))).toEqual([
    30_003, 30_001,
  ]);
  const rival = await leader.service('rival', [], { ports: [{ publishedPort: 30_001 }] });
  const task = await leader.task(rival);
  expect(task.status.err).toBe('port 30001/tcp is in use by service web');
  expect((await change(undefined)).endpoint).toMatchObject({ ports: [], virtualIps: [] });
  expect(leader.fresh('task', task).status).toMatchObject({ state: TaskState.PENDING, err: '' });
});

test('a full subnet is named, leaves room for the nodes, and is waited out', async () => {
  const leader = await networkedLeader();
  const nodes = [await leader.node('a'), await leader.node('b')];
  const service = await leader.service('web', [await leader.network('tiny', subnet('10.9.0.0/29'))]);
  const [first, second, third] = [await leader.task(service), await leader.task(service), await leader.task(service)];
  expect(third.status).toMatchObject({
    state: TaskState.NEW,
    err: 'could not find an available IP for the task on network tiny: subnet 10.9.0.0/29 is full',
  });
  await leader.move(first, 'RUNNING', 'a');
  await leader.move(second, 'RUNNING', 'b');
  expect(nodes.map((node) => leader.fresh('node', node).attachments.length)).toEqual([1, 1]);
  await leader.elect();
  expect(leader.fresh('task', third).status.state).toBe(TaskState.NEW);
  await leader.move(first, 'SHUTDOWN');
  expect(leader.fresh('task', third).status.state).toBe(TaskState.PENDING);
});

test("a removed network's VXLAN ID stays taken until its last task has stopped, under a new leader too", async () => {
  const leader = await networkedLeader();
  const old = await leader.network('old');
  const service = await leader.service('web', [old]);
  const task = await leader.move(await leader.task(service), 'RUNNING', 'a');
  await leader.remove('service', service);
  await leader.control('removeNetwork', { networkId: old.id });
  await leader.elect();
  expect(vxlanIdsOf(await leader.network('next'))).toEqual([4098]);
  await leader.move(task, 'SHUTDOWN');
  expect(vxlanIdsOf(await leader.network('last'))).toEqual(vxlanIdsOf(old));
});

test('containers attach only to attachable networks, at free addresses, and only their node detaches them', async () => {
  const leader = await networkedLeader();
  await leader.node('a');
  await leader.network('open', { attachable: true });
  const call = (nodeId, method, request) =>
    leader.settled(leader.clientOf(ResourceAllocatorDefinition, nodeId)[method](request));
  const attach = (target, ...addresses) =>
    call('a', 'attachNetwork', {
      config: NetworkAttachmentConfig.fromPartial({ target, addresses }),
      containerId: 'c',
    });
  await expect(attach('ingress')).rejects.toMatchObject({ code: Code.PermissionDenied });
  await expect(attach('missing')).rejects.toMatchObject({ code: Code.NotFound });
  const { attachmentId } = await attach('open', '10.0.1.77');
  expect(addressesOf(leader.view.get('task', attachmentId))).toEqual(['10.0.1.77/24']);
  await expect(attach('open', '10.0.1.77')).rejects.toThrow('address 10.0.1.77 on network open is already in use');
  await expect(attach('open', '10.0.1.1')).rejects.toThrow('already in use');
  await expect(attach('open', '10.0.2.7')).rejects.toThrow('none of its subnets');
  await expect(call('b', 'detachNetwork', { attachmentId })).rejects.toMatchObject({ code: Code.PermissionDenied });
  await call('a', 'detachNetwork', { attachmentId });
  expect(leader.view.count('task')).toBe(0);
});

test('gossip and IPsec keys come in threes, and rotate one at a time whoever leads', async () => {
  const leader = await networkedLeader();
  const rings = () =>
    ['networking:gossip', 'networking:ipsec'].map((name) =>
      leader.view.all('cluster')[0].networkBootstrapKeys.filter(({ subsystem }) => subsystem === name),
    );
  const before = rings();
  expect(before.flat().map(({ key }) => key.length)).toEqual([16, 16, 16, 16, 16, 16]);
  for (let i = 0; i < 3; i++) {
    await leader.clock.advance(ROTATION_MS * 0.4);
    await leader.elect();
  }
  expect(rings().map((ring) => ring.slice(0, 2))).toEqual(before.map((ring) => ring.slice(1)));
  expect(new Set([...before, ...rings()].flat().map(({ lamportTime }) => lamportTime)).size).toBe(8);
});

test('200 random rounds with changes of leader give no address twice and leak none', async () => {
  const leader = await networkedLeader({ cluster: { subnetSize: 28 } });
  const { view, runtime } = leader;
  const pick = (items) => items[Math.floor(runtime.random.fraction() * items.length)];
  for (const id of ['a', 'b', 'c']) await leader.node(id, ours(`192.0.2.${id.charCodeAt(0)}`));
  const shared = await leader.network('shared');
  const live = () => view.all('task').filter((task) => !hasEnded(task));

  async function removeService(service) {
    await leader.remove('service', service);
    await leader.control('removeNetwork', { name: service.id });
  }

  let waited = 0;
  for (let round = 0; round < 200; round++) {
    const networks = [await leader.network(`s${round}`), shared];
    const service = await leader.service(`s${round}`, networks, { ports: [{ targetPort: 80 }] });
    for (let i = 0; i < 2; i++) if ((await leader.task(service)).status.err) waited++;
    for (const task of live().filter(({ status }) => status.state === TaskState.PENDING)) {
      await leader.move(task, 'RUNNING', pick(['a', 'b', 'c']));
    }
    if (round % 7 === 0) await leader.elect();
    const holders = [
      ...live().map(({ networks }) => networks),
      ...view.all('node').map(({ attachments }) => attachments),
    ];
    const endpoints = view.all('service').flatMap(({ endpoint }) => endpoint ?? []);
    const given = [
      ...holders.flat().flatMap(({ network, addresses }) => addresses.map((address) => network.id + address)),
      ...endpoints.flatMap(({ virtualIps }) => virtualIps.map(({ networkId, addr }) => networkId + addr)),
      ...endpoints.flatMap(({ ports }) => ports.map(({ publishedPort }) => `port ${publishedPort}`)),
      ...view.all('network').flatMap(vxlanIdsOf),
    ];
    expect(new Set(given).size).toBe(given.length);
    while (view.count('service') > pick([1, 2, 4])) await removeService(pick(view.all('service')));
    for (const task of live().filter(({ serviceId }) => !view.get('service', serviceId) && pick([true, true, false]))) {
      await (pick([true, false]) ? leader.remove('task', task) : leader.move(task, 'SHUTDOWN'));
    }
  }
  expect(waited).toBeGreaterThan(10);
  for (const service of view.all('service')) await removeService(service);
  for (const task of view.all('task')) await leader.remove('task', task);
  const { networks } = await leader.control('listNetworks', { appdata: WITH_ADDRESS_USE });
  expect(
    networks
      .flatMap(addressUseOf)
      .map(({ free }) => free)
      .sort(),
  ).toEqual([10, 13]);
  // The leader's own pool agrees: it hands out every one of them.
  const service = await leader.service('last', [shared], { mode: 1 });
  for (let i = 0; i < 13; i++) await leader.task(service, { nodeId: 'a' });
  expect(live().filter(({ status }) => status.state === TaskState.PENDING)).toHaveLength(12);
  expect(runtime.log.errors()).toEqual([]);
});
