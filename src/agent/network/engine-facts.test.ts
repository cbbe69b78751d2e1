import { expect, test } from 'vitest';
import { factsOf } from './engine-facts.js';

test.each([
  ['20.10.24+dfsg1', true, false],
  ['25.0.4', true, false],
  ['25.0.5', false, false],
  ['25.0.13', false, false],
  ['26.1.2', false, false],
  ['26.1.3', true, false],
  ['28.5.2+dfsg4', true, true],
  ['29.1.0', true, false],
  ['dev', true, false],
])('Engine %s', (ServerVersion, forwardsFromInternal, mapsAddresses) => {
  expect(factsOf({ ServerVersion })).toMatchObject({ forwardsFromInternal, mapsAddresses });
});
