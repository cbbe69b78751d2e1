import { SocketAddress } from 'node:net';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatIp, formatSubnet, overlaps, parseCidr, parseIp } from './ip.js';

test('IPv6 addresses are written as the system writes them, and read back', () => {
  const groups = fc.array(fc.constantFrom('0', '0', 'a', 'beef'), { minLength: 7, maxLength: 7 });
  const property = fc.property(groups, (rest) => {
    const text = ['fd', ...rest].join(':');
    const written = formatIp(parseIp(text));
    expect(written).toBe(new SocketAddress({ address: text, family: 'ipv6' }).address);
    expect(parseIp(written)).toEqual(parseIp(text));
  });
  fc.assert(property, { seed: 1 });
  expect(['::', '::1', '::ffff:1.2.3.4', '255.0.0.1'].map((text) => formatIp(parseIp(text)))).toEqual([
    '::',
    '::1',
    '::ffff:102:304',
    '255.0.0.1',
  ]);
});

test.each([
  '10.0.0.0',
  '10.0.0.0/33',
  '10.0.0/8',
  '010.0.0.0/8',
  '10.0.0.0/08',
  'fe80::1%eth0/64',
  '::/129',
  ' ::/0',
  '10.0.0.0/8\n',
])('%j is no subnet', (text) => expect(parseCidr(text)).toBeUndefined());

test('a subnet loses its host bits, and overlaps only in its own family', () => {
  expect(formatSubnet(parseCidr('10.1.2.3/15'))).toBe('10.0.0.0/15');
  const others = ['10.1.255.0/24', '10.2.0.0/24', '::/0'];
  expect(others.map((other) => overlaps(parseCidr('10.0.0.0/15'), parseCidr(other)))).toEqual([true, false, false]);
});
