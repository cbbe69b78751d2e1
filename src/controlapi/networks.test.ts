import { expect, test } from 'vitest';
import { networkedLeader, ours, subnet } from '../../test/support/networking.js';
import { Code } from '../api/errors.js';
import { NetworkSpec, ServiceSpec, TaskState } from '../api/swarmkit.js';
import { addressUseOf, WITH_ADDRESS_USE } from '../model/address-use.js';
import { MTU_OPTION, PREDEFINED_LABEL, VXLAN_IDS_OPTION } from '../model/networks.js';
import { networkWarningsOf, warningsOf } from '../model/spec/warnings.js';
import { checkServiceNetworks } from './network-checks.js';

const options = (given) => ({ driverConfig: { name: 'overlay', options: given } });
const two = (a, b) => ({ ipam: { configs: [{ subnet: a }, { subnet: b }] } });

test.each([
  [subnet('10.1.0.0'), 'invalid subnet 10.1.0.0'],
  [subnet('10.1.0.0/24', { range: '10.1.0.0/16' }), 'does not contain range'],
  [subnet('10.1.0.0/24', { gateway: '10.2.0.1' }), 'does not contain gateway 10.2.0.1'],
  [subnet('10.1.0.0/24', { gateway: '10.1.0.255' }), 'is not a host address'],
  [subnet('10.1.0.0/31'), 'too small'],
  [subnet('127.0.0.0/24'), 'reserved range 127.0.0.0/8'],
  [subnet('10.0.0.0/16'), '10.0.0.0/16 overlaps 10.0.0.0/24 of network ingress'],
  [two('10.1.0.0/16', '10.1.1.0/24'), 'subnets 10.1.0.0/16 and 10.1.1.0/24 overlap'],
  [options({ [MTU_OPTION]: '15OO' }), `option ${MTU_OPTION} must be a number`],
  [options({ [VXLAN_IDS_OPTION]: '4096' }), 'VXLAN ID 4096 is in use by network ingress'],
  [options({ [VXLAN_IDS_OPTION]: '1; flush' }), 'must list different numbers'],
  [{ driverConfig: { name: 'weave' } }, 'plugin weave'],
  [{ ipam: { driver: { name: 'infoblox' } } }, 'IPAM driver "infoblox"'],
  [{ annotations: { name: 'a', labels: { 'starling.nodes': 'stock' } } }, 'must be starling or docker'],
  [{ annotations: { name: 'a', labels: { 'starling.network.id': 'x' } } }, '"starling.network.id" is reserved'],
  [{ ingress: true, attachable: true }, 'cannot be attachable'],
  [{ ingress: true }, 'is already present', Code.AlreadyExists],
  [{ annotations: { name: 'Ingress' } }, 'already exists', Code.AlreadyExists],
  [{ annotations: { name: 'a', labels: { [PREDEFINED_LABEL]: '' } } }, 'predefined', Code.PermissionDenied],
])('a network %j is refused', async (spec, message, code = Code.InvalidArgument) => {
  const leader = await networkedLeader();
  await expect(leader.network('net', spec)).rejects.toMatchObject({ code, message: expect.stringContaining(message) });
  expect(leader.view.count('network')).toBe(3);
});

test('an exhausted default pool is named when the network is asked for', async () => {
  const leader = await networkedLeader({ cluster: { defaultAddressPool: ['172.30.0.0/26'], subnetSize: 27 } });
  expect((await leader.network('one')).ipam.configs).toMatchObject([{ subnet: '172.30.0.32/27' }]);
  await expect(leader.network('two')).rejects.toThrow(
    'no /27 subnet is left in the default address pool (172.30.0.0/26)',
  );
});

test('a driver that some node offers makes a node-local network', async () => {
  const leader = await networkedLeader();
  await leader.node('a', { plugins: [{ type: 'Network', name: 'acme/net:latest' }] });
  const network = await leader.network('net', { driverConfig: { name: 'acme/net' } });
  expect(network).toMatchObject({ driverState: { name: 'acme/net' }, ipam: { configs: [] } });
});

test('a network is removed only when no service or wanted task uses it', async () => {
  const leader = await networkedLeader();
  const network = await leader.network('net');
  const service = await leader.service('web', [network], { ports: [{ targetPort: 80 }] });
  const task = await leader.task(service);
  const remove = (name) => leader.control('removeNetwork', { name });
  await expect(remove('host')).rejects.toThrow('predefined network');
  await expect(remove('ingress')).rejects.toThrow('because service web depends on it');
  await expect(remove('net')).rejects.toThrow('in use by service web');
  await leader.update('service', service, { spec: ServiceSpec.fromPartial({ annotations: { name: 'web' } }) });
  await expect(remove('net')).rejects.toThrow(`in use by task ${task.id}`);
  await leader.update('task', task, { desiredState: TaskState.SHUTDOWN });
  await remove('net');
  await expect(remove('net')).rejects.toMatchObject({ code: Code.NotFound });
});

test('address use counts tasks, virtual IPs and nodes, and what is free within the range', async () => {
  const leader = await networkedLeader();
  await leader.node('a', ours('192.0.2.1'));
  const network = await leader.network('net', {
    ipv6Enabled: true,
    ...subnet('10.5.0.0/24', { range: '10.5.0.16/28' }),
  });
  const service = await leader.service('web', [network]);
  await leader.move(await leader.task(service), 'RUNNING', 'a');
  await leader.move(await leader.task(service), 'FAILED', 'a');
  const found = await leader.control('getNetwork', { networkId: network.id, appdata: WITH_ADDRESS_USE });
  expect(addressUseOf(found.network)).toEqual([
    { subnet: '10.5.0.0/24', used: 6, free: 12 },
    { subnet: network.ipam.configs[1].subnet, used: 5, free: 2 ** 64 },
  ]);
  expect((await leader.control('getNetwork', { networkId: network.id })).network.extra).toBeUndefined();
});

test('a network with an unknown label of ours is stored, with a warning', async () => {
  const leader = await networkedLeader();
  const spec = NetworkSpec.fromPartial({ annotations: { name: 'a', labels: { 'starling.node': 'docker' } } });
  const { network } = await leader.control('createNetwork', { spec });
  expect(networkWarningsOf(network)).toEqual([expect.stringContaining('"starling.node" is not starling.nodes')]);
});

test("a service's networks are checked together", async () => {
  const leader = await networkedLeader();
  await leader.network('net');
  const check = (names, endpoint, addresses) => () => {
    const networks = names.map((name) => ({ target: leader.view.byName('network', name).id, addresses }));
    const spec = ServiceSpec.fromPartial({ task: { networks }, endpoint });
    checkServiceNetworks(leader.view, spec);
    return warningsOf(
      spec,
      names.map((name) => leader.view.byName('network', name)),
    ).join();
  };
  const published = { ports: [{ targetPort: 80 }] };
  expect(check(['net'], published)()).toBe('');
  expect(check(['ingress'])).toThrow('explicitly attached');
  expect(check(['net', 'net'])()).toContain('repeats the first');
  expect(check(['net'], undefined, ['10.9.9.9'])).toThrow('not an address of network net');
  expect(check(['host', 'net'])()).toContain('cannot join other networks');
  expect(check(['host'], published)()).toContain('ingress mode');
  for (const name of ['none', 'default']) {
    await leader.network(name);
    expect(check([name])()).toContain(`keeps the network name ${name} for itself`);
  }
  await leader.control('removeNetwork', { name: 'ingress' });
  expect(check([], published)).toThrow('no ingress network is present');
});
