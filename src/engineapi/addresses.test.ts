import { expect, test } from 'vitest';
import { remoteAddress, resolveAddresses, resolveFounderAddresses } from './addresses.js';

const nic = (name, physical, ...addresses) => ({ name, physical, addresses });
const LOOPBACK = nic('lo', false, '127.0.0.1', '::1');
const HOST = [
  LOOPBACK,
  nic('eth0', true, '192.0.2.1', '2001:db8::1', 'fe80::1'),
  nic('docker0', false, '172.17.0.1'),
  nic('wg0', false, '10.8.0.1'),
  nic('six', false, '2001:db8::6', 'fe80::6'),
  nic('two', false, '10.1.0.1', '10.1.0.2'),
];
const given = (change = {}) => ({ listen: '0.0.0.0:2377', advertise: '', dataPath: '', ...change });

test.each([
  [{}, { listenAddress: '0.0.0.0:2377', advertiseAddress: '192.0.2.1:2377' }],
  [{ listen: ':7000' }, { listenAddress: '0.0.0.0:7000', advertiseAddress: '192.0.2.1:7000' }],
  [{ listen: 'wg0' }, { listenAddress: '10.8.0.1:2377', advertiseAddress: '10.8.0.1:2377' }],
  [
    { advertise: 'wg0:99', dataPath: 'eth0' },
    { advertiseAddress: '10.8.0.1:99', dataPathAddress: '192.0.2.1' },
  ],
  [
    { listen: '[::]:7000', advertise: 'six' },
    { listenAddress: '[::]:7000', advertiseAddress: '[2001:db8::6]:7000' },
  ],
  [{ advertise: '2001:db8::9' }, { advertiseAddress: '[2001:db8::9]:2377' }],
])('a founder resolves %j', (change, expected) => {
  expect(resolveFounderAddresses(given(change), HOST)).toMatchObject(expected);
});

test.each([
  [{ listen: '' }, 'invalid empty address'],
  [{ listen: 'example.com:1' }, 'listen address must be an IP address or network interface'],
  [{ listen: '0.0.0.0:70000' }, 'with a port up to 65535'],
  [{ advertise: '0.0.0.0' }, 'advertise address must be a non-zero IP address'],
  [{ advertise: 'two' }, 'interface two has more than one IPv4 address (10.1.0.1 and 10.1.0.2)'],
  [{ dataPath: '192.0.2.1:4789' }, 'without a port number'],
])('%j is refused', (change, message) => {
  expect(() => resolveAddresses(given(change), HOST)).toThrow(message);
});

test("with no physical interface, any but the Engine's bridges will do", () => {
  const interfaces = [LOOPBACK, nic('docker0', false, '172.17.0.1'), nic('br-0123456789ab', false, '172.18.0.1')];
  expect(() => resolveFounderAddresses(given(), interfaces)).toThrow("could not find the system's IP address");
  expect(resolveFounderAddresses(given(), [...interfaces, nic('veth', false, '192.0.2.7')]).advertiseAddress).toBe(
    '192.0.2.7:2377',
  );
});

test('a host with two addresses must be told which to advertise, unless it joins', () => {
  const interfaces = [...HOST, nic('eth1', true, '198.51.100.1')];
  expect(() => resolveFounderAddresses(given(), interfaces)).toThrow('(192.0.2.1 on eth0 and 198.51.100.1 on eth1)');
  expect(resolveAddresses(given(), interfaces).advertiseAddress).toBeUndefined();
});

test("a manager's address gets the default port", () => {
  expect(['manager.example', '192.0.2.1:1', '::1'].map(remoteAddress)).toEqual([
    'manager.example:2377',
    '192.0.2.1:1',
    '[::1]:2377',
  ]);
});
