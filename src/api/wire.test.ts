import { loadSync } from '@grpc/proto-loader';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { packagePath } from '../runtime/package.js';
import { equal } from './equal.js';
import { Message } from './raftpb.js';
import { ContainerSpec, ContainerSpec_Ulimit, Task } from './swarmkit.js';
import { formatDuration, parseDuration } from './time.js';
import { encode } from './wire.js';

const seeded = { seed: 1, numRuns: 300 };
const independent = loadSync('docker/swarmkit/v1/container.proto', {
  includeDirs: [packagePath('proto')],
  longs: Number,
})['docker.swarmkit.v1.ContainerSpec'];

it('agrees with an independent protobuf library in both directions', () => {
  const text = fc.string({ unit: 'grapheme', maxLength: 300, size: 'max' });
  const specs = fc.record({
    image: text,
    args: fc.array(text),
    pidsLimit: fc.maxSafeInteger(),
    healthcheck: fc.record({ retries: fc.integer(), test: fc.array(text) }),
  });
  fc.assert(
    fc.property(specs, (fields) => {
      const ours = ContainerSpec.create(fields);
      expect(equal(ContainerSpec.decode(independent.serialize(fields)), ours)).toBe(true);
      expect(ContainerSpec.create(independent.deserialize(encode(ContainerSpec, ours)))).toEqual(ours);
    }),
    seeded,
  );
});

it('keeps fields that it does not know', () => {
  const unknown = Buffer.from([0xfa, 0x06, 0x02, 0x68, 0x69]);
  const bytes = Buffer.concat([encode(Task, Task.create({ id: 'a' })), unknown]);
  expect(encode(Task, { ...Task.decode(bytes) })).toEqual(bytes);
});

it('carries 63-bit Raft IDs and the largest int64 exactly', () => {
  expect(Message.decode(encode(Message, Message.create({ to: '9223372036854775783' }))).to).toBe('9223372036854775783');
  const unlimited = Buffer.from('10ffffffffffffffff7f', 'hex');
  expect(encode(ContainerSpec_Ulimit, ContainerSpec_Ulimit.decode(unlimited))).toEqual(unlimited);
});

it('refuses a message that is cut short', () => {
  const bytes = encode(Task, Task.create({ spec: { container: { image: 'busybox' } } }));
  for (let length = 1; length < bytes.length; length++) {
    expect(() => Task.decode(bytes.subarray(0, length))).toThrow('cut short');
  }
});

it("reads and writes Docker's durations", () => {
  expect(['1h2m3.5s', '250ms', '-1.5m', '0', '5', '1s ', 's', ''].map(parseDuration)).toEqual([
    3_723_500,
    250,
    -90_000,
    0,
    ...Array(4),
  ]);
  fc.assert(
    fc.property(fc.integer(), (ms) => Math.round(parseDuration(formatDuration(ms))) === ms),
    seeded,
  );
});
