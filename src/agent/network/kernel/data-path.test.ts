import { expect, test } from 'vitest';
import { pathOn } from './data-path.js';
import { missingTools } from './requirements.js';

const device = (ifname, mtu, local, kind) => ({
  ifname,
  mtu,
  linkinfo: { info_kind: kind },
  addr_info: [
    { family: 'inet6', local: 'fe80::1', scope: 'link' },
    ...(local ? [{ family: 'inet', local, scope: 'global' }] : []),
  ],
});
const DEVICES = [
  device('eth0', 9000, '192.0.2.1'),
  device('wg0', 1420, '10.200.0.1', 'wireguard'),
  device('wg1', 1420, '', 'wireguard'),
];

test('a data path is given by address or by interface, and is encrypted only on WireGuard', () => {
  const tunnel = { address: '10.200.0.1', local: true, device: 'wg0', mtu: 1420, wireguard: true };
  expect([pathOn(DEVICES, 'wg0'), pathOn(DEVICES, '10.200.0.1')]).toEqual([tunnel, tunnel]);
  expect(pathOn(DEVICES, '192.0.2.1', 'wg0')).toMatchObject({ device: 'eth0', mtu: 9000, wireguard: false });
  expect(pathOn(DEVICES, '203.0.113.1', 'wg0')).toMatchObject({ local: false, wireguard: false });
  expect(() => pathOn(DEVICES, 'wg1')).toThrow('"wg1" is neither an IP address nor an interface that has one');
  expect(() => pathOn(DEVICES, '203.0.113.1')).toThrow('is on no interface');
});

test('missing tools are named with their packages', async () => {
  expect(await missingTools('/nonexistent')).toMatch(/^install ip \(package iproute2\).*nft \(package nftables\)/);
});
