import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseSeen, succeeds } from './address-watch.js';

test('the stored address opens in format 1, and anything else counts as none', () => {
  const stored = readFileSync(new URL('fixtures/data-path-1.json', import.meta.url), 'utf8');
  expect(parseSeen(stored)).toEqual({ address: '192.0.2.7', device: 'eth0' });
  const runs = { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 200) };
  fc.assert(
    fc.property(fc.oneof(fc.string(), fc.json()), (text) => parseSeen(text) === undefined),
    runs,
  );
});

test.each([
  ['192.0.2.8', 'eth0', 'eth0', true],
  ['198.51.100.1', 'eth1', 'eth0', false],
  ['198.51.100.1', 'eth1', 'renamed', true],
  ['2001:db8::1', 'eth0', 'eth0', false],
  ['127.0.0.1', 'lo', 'renamed', false],
])('%s on %s takes the place of an address on %s: %s', (address, device, was, expected) => {
  const interfaces = ['lo', 'eth0', 'eth1'].map((ifname) => ({ ifname }));
  expect(succeeds({ address, device, local: true }, { address: '192.0.2.7', device: was }, interfaces)).toBe(expected);
});
