import { expect, test } from 'vitest';
import { SimulatedClock } from '../../test/support/runtime.js';
import { ListConfigsResponse } from '../api/swarmkit.js';
import { encode } from '../api/wire.js';
import { RAW_METHODS } from './catalog.js';
import { decoding } from './decoding.js';

test.each([
  ['alike', () => 10],
  ['larger than their sample', (i) => (i % 200 === 0 ? 0 : 1000)],
  ['smaller than their sample', (i) => (i % 200 === 0 ? 500_000 : 1)],
])('a long listing is the same bytes as a short one would be, with objects that are %s', async (_, sizeOf) => {
  const clock = new SimulatedClock();
  const configs = Array.from({ length: 1001 }, (_, i) => ({ id: `${i}`, spec: { data: Buffer.alloc(sizeOf(i), i) } }));
  const response = ListConfigsResponse.create({ configs });
  const method = RAW_METHODS.get('/docker.swarmkit.v1.Control/ListConfigs');
  const answer = await clock.run(decoding(clock, async () => response)(method, Buffer.alloc(0), {}));
  expect(answer.equals(encode(ListConfigsResponse, response))).toBe(true);
});
