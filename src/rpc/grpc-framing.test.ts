import { deflateSync, gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ApiError, Code } from '../api/errors.js';
import { framed, MessageReader, statusText, timeoutMsOf } from './grpc-framing.js';

const options = { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 300) };
const bytes = fc.uint8Array({ maxLength: 100 }).map((each) => Buffer.from(each));
const cuts = fc.array(fc.nat(30));
const compressed = (body) => framed(body).fill(1, 0, 1);

function read(reader, stream, lengths = []) {
  const messages = [];
  let at = 0;
  for (const length of [...lengths, stream.length]) {
    messages.push(...reader.take(stream.subarray(at, at + length)));
    at += length;
  }
  reader.end();
  return messages;
}

test('messages come out as they went in, wherever the stream is cut, and compressed or not', () => {
  const codecs = fc.constantFrom(['gzip', gzipSync], ['deflate', deflateSync]);
  fc.assert(
    fc.property(fc.array(fc.tuple(bytes, fc.boolean())), codecs, cuts, (messages, [name, compress], lengths) => {
      const frames = messages.map(([message, squeeze]) => (squeeze ? compressed(compress(message)) : framed(message)));
      expect(read(new MessageReader(200, name), Buffer.concat(frames), lengths)).toEqual(messages.map(([m]) => m));
    }),
    options,
  );
});

test('any bytes give messages within the limit, or an error for the caller', () => {
  const small = fc.uint8Array({ max: 2, maxLength: 60 }).map((each) => Buffer.from(each));
  fc.assert(
    fc.property(fc.oneof(bytes, small), fc.constantFrom('gzip', 'constructor'), cuts, (stream, encoding, lengths) => {
      let messages = [];
      try {
        messages = read(new MessageReader(1, encoding), stream, lengths);
      } catch (error) {
        expect(error).toBeInstanceOf(ApiError);
      }
      expect(messages.filter(({ length }) => length > 1)).toEqual([]);
    }),
    options,
  );
});

test.each([
  ['is too long, from its prefix alone', framed(Buffer.alloc(101)).subarray(0, 5), Code.ResourceExhausted],
  ['inflates past the limit', compressed(gzipSync(Buffer.alloc(101))), Code.ResourceExhausted],
  ['is not what its flag says', compressed(Buffer.from('plain')), Code.Internal],
  ['is cut short', framed(Buffer.alloc(10)).subarray(0, 9), Code.Internal],
])('a message is refused that %s', (_, stream, code) => {
  expect(() => read(new MessageReader(100, 'gzip'), stream)).toThrow(expect.objectContaining({ code }));
});

test('a time-out is read in each unit, and nothing else passes for one', () => {
  expect(['2H', '3M', '4S', '5m', '6000u', '7000000n'].map(timeoutMsOf)).toEqual([7_200_000, 180_000, 4000, 5, 6, 7]);
  fc.assert(
    fc.property(fc.oneof(fc.string(), fc.stringMatching(/^-?\d{0,12}[A-Za-z]{0,2}$/)), (text) => {
      if (/^\d{1,9}[HMSmun]$/.test(text)) expect(timeoutMsOf(text)).toBeGreaterThanOrEqual(0);
      else expect(() => timeoutMsOf(text)).toThrow('grpc-timeout');
    }),
    options,
  );
});

test('any text of an error fits a header, and comes back whole', () => {
  fc.assert(
    fc.property(fc.oneof(fc.string({ unit: 'binary' }), fc.string()), (text) => {
      expect(statusText(text)).toMatch(/^(?! )[ -~]*(?<! )$/);
      expect(decodeURIComponent(statusText(text))).toBe(text);
    }),
    options,
  );
});
