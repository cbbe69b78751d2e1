import { expect, test } from 'vitest';
import { restoredAddresses } from './restored-addresses.js';

const [HERE, THERE] = ['192.0.2.1', '192.0.2.2'];

test.each([
  ['its own', {}, { own: `${HERE}:2377` }, '0.0.0.0:2377', `${HERE}:2377`],
  ['its own name', {}, { own: 'm1.example:2400' }, '0.0.0.0:2400', 'm1.example:2400'],
  ["another manager's", {}, { others: [`${THERE}:1`, `${HERE}:2377`] }, '0.0.0.0:2377', `${HERE}:2377`],
  ['only the port, on a new address', {}, { own: `${THERE}:2377` }, '0.0.0.0:2377', undefined],
  ['the default port, from an older backup', {}, { own: HERE }, '0.0.0.0:4242', `${HERE}:4242`],
  ['the flag for listening', { listenAddress: `${HERE}:9` }, { own: `${HERE}:2377` }, `${HERE}:9`, undefined],
  ['the advertised port', { advertiseAddress: `${THERE}:9` }, { own: `${HERE}:2377` }, '0.0.0.0:9', `${THERE}:9`],
])('a restored manager takes %s', (_, given, former, listen, advertise) => {
  const warnings = [];
  const log = { warn: (_, text) => warnings.push(text) };
  const found = restoredAddresses(given, { others: [], ...former }, '0.0.0.0:4242', log, (host) => host === HERE);
  expect([found.listenAddress, found.advertiseAddress]).toEqual([listen, advertise]);
  expect(warnings).toHaveLength(advertise || given.listenAddress ? 0 : 1);
});
