import { Readable } from 'node:stream';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { logLines } from '../agent/executors/docker/logs.js';
import { Demultiplexer, jsonLines, LineSplitter, readWhole } from './framing.js';

const RUNS = { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 200) };
const bytes = fc.uint8Array({ maxLength: 60 }).map((array) => Buffer.from(array));
const sizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });

function cut(whole, lengths) {
  const chunks = [];
  for (let at = 0; at < whole.length; at += chunks.at(-1).length) {
    chunks.push(whole.subarray(at, at + lengths[chunks.length % lengths.length]));
  }
  return chunks;
}

function frame(stream, text) {
  const header = Buffer.from([stream, 0, 0, 0, 0, 0, 0, 0]);
  header.writeUInt32BE(Buffer.byteLength(text), 4);
  return Buffer.concat([header, Buffer.from(text)]);
}

async function all(items) {
  const list = [];
  for await (const item of items) list.push(item);
  return list;
}

test('frames come out as they went in, however the bytes are cut', () => {
  const frames = fc.array(fc.record({ stream: fc.constantFrom(1, 2), data: bytes }));
  const property = fc.property(frames, sizes, (sent, lengths) => {
    const reader = new Demultiplexer(16);
    const received = [];
    const whole = Buffer.concat(sent.map(({ stream, data }) => frame(stream, data)));
    for (const { stream, data, continued } of cut(whole, lengths).flatMap((chunk) => reader.push(chunk))) {
      expect(data.length).toBeLessThanOrEqual(16);
      received.push({ stream, data: continued ? Buffer.concat([received.pop().data, data]) : data });
    }
    expect([received, reader.unfinished]).toEqual([sent, false]);
  });
  fc.assert(property, RUNS);
});

test('lines lose no byte and stay within their limit', () => {
  const property = fc.property(
    fc.string({ unit: fc.constantFrom(...'abcd\n'), size: 'medium' }),
    sizes,
    (text, lengths) => {
      const splitter = new LineSplitter(5);
      const lines = [...cut(Buffer.from(text), lengths).flatMap((chunk) => splitter.push(chunk)), ...splitter.flush()];
      expect(lines.map(String)).toEqual(text.match(/.{0,4}\n|.{1,5}/g) ?? []);
    },
  );
  fc.assert(property, RUNS);
});

test('JSON lines survive any cut, and what is not an object is skipped', async () => {
  const property = fc.asyncProperty(
    fc.array(fc.record({ text: fc.string({ unit: 'binary' }) })),
    sizes,
    async (sent, lengths) => {
      const whole = Buffer.from(sent.map((value) => JSON.stringify(value)).join('\r\nnull\n{broken\n'));
      expect(await all(jsonLines(cut(whole, lengths)))).toEqual(sent);
    },
  );
  await fc.assert(property, RUNS);
});

const TIME = '2025-01-01T00:00:01.000000002Z';
const timestamp = { seconds: 1735689601, nanos: 2 };

test('a log message has its time, details and stream', async () => {
  const chunks = [frame(2, `${TIME} a=b+c,d%2C=%3D  two spaces\n`), frame(1, `${TIME}  \n`), frame(1, 'bare')];
  const attrs = [
    { key: 'a', value: 'b c' },
    { key: 'd,', value: '=' },
  ];
  expect(await all(logLines(chunks, false))).toEqual([
    { stream: 2, timestamp, attrs, data: Buffer.from(' two spaces\n') },
    { stream: 1, timestamp, attrs: [], data: Buffer.from('\n') },
    { stream: 1, timestamp, attrs: [], data: Buffer.from('bare') },
  ]);
});

test("a long line of a TTY loses the prefixes of the Engine's pieces", async () => {
  const piece = 'x'.repeat(16_384);
  const lines = await all(logLines([Buffer.from(`${TIME}  ${piece}${TIME}  end\r\n`)], true));
  expect(lines.map(({ data }) => `${data}`)).toEqual([piece, 'end\r\n']);
});

test('a broken log stream is an error that says so', async () => {
  await expect(all(logLines([frame(3, 'no such log')], false))).rejects.toThrow('no such log');
  await expect(all(logLines([Buffer.from([1, 0, 0, 0, 255, 255, 255, 255])], false))).rejects.toThrow('ended inside');
  const property = fc.asyncProperty(fc.array(bytes), fc.boolean(), async (chunks, tty) => {
    await all(logLines(chunks, tty)).catch((error) => expect(error.message).toContain('Docker Engine'));
  });
  await fc.assert(property, RUNS);
});

test('a whole body is read up to its limit, and one that is cut short is an error', async () => {
  const body = () => Readable.from([Buffer.from('ab'), Buffer.from('cd')]);
  expect(String(await readWhole(body(), 4))).toBe('abcd');
  expect(await readWhole(body(), 3)).toBeUndefined();
  const broken = new Readable({ read: () => broken.destroy() });
  await expect(readWhole(broken, 4)).rejects.toThrow('it closed the connection');
  await expect(readWhole(broken, 4)).rejects.toThrow('it closed the connection');
});
