// What clients of other makes may send. listeners.test.ts has our own client.
import { once } from 'node:events';
import { connect, constants } from 'node:http2';
import { createServer } from 'node:net';
import * as grpc from '@grpc/grpc-js';
import { expect, onTestFinished, test } from 'vitest';
import { recordingLogger } from '../../test/support/runtime.js';
import { eventually } from '../../test/support/wait.js';
import { Code, permissionDenied } from '../api/errors.js';
import { framed } from './grpc-framing.js';
import { GrpcServer } from './grpc-server.js';

const SINGLE = '/docker.swarmkit.v1.Control/GetNode';
const UPLOAD = '/docker.swarmkit.v1.LogBroker/PublishLogs';
const MESSAGE = framed(Buffer.from('hello'));

async function serve(invoke = async (_, request) => request) {
  const calls = [];
  const server = new GrpcServer({
    log: recordingLogger(),
    maxMessageBytes: 100,
    maxCallsPerConnection: 2,
    invoke(method, input, call) {
      calls.push(call);
      return invoke(method, input, call);
    },
  });
  function identify(header) {
    if (header('refuse')) throw permissionDenied('not you');
    return { address: '' };
  }
  const listener = createServer((socket) => server.serve(socket, identify)).listen(0, '127.0.0.1');
  await once(listener, 'listening');
  const address = `127.0.0.1:${listener.address().port}`;
  const session = connect(`http://${address}`).on('error', () => {});
  onTestFinished(() => {
    session.destroy();
    listener.close();
  });
  function start(headers = {}) {
    const stream = session.request({
      ':method': 'POST',
      ':path': SINGLE,
      'content-type': 'application/grpc',
      ...headers,
    });
    const status = new Promise((done) => {
      stream.on('error', () => {}).on('trailers', done);
      stream.on('response', (fields, flags) => flags & constants.NGHTTP2_FLAG_END_STREAM && done(fields));
    });
    return Object.assign(stream.resume(), { status, code: status.then((fields) => Number(fields['grpc-status'])) });
  }
  return { server, session, address, calls, start };
}

const never = () => new Promise(() => {});

test('a request that grpc-js compresses is served', async () => {
  const { address } = await serve();
  const client = new grpc.Client(address, grpc.credentials.createInsecure(), {
    'grpc.default_compression_algorithm': grpc.compressionAlgorithms.gzip,
    'grpc.enable_http_proxy': 0,
  });
  onTestFinished(() => client.close());
  const answer = await new Promise((done) =>
    client.makeUnaryRequest(SINGLE, Buffer.from, String, 'hello', (error, text) => done(error ?? text)),
  );
  expect(answer).toBe('hello');
});

test.each([
  ['an unknown method', { ':path': '/a.B/C' }, MESSAGE, Code.Unimplemented],
  ['no message', {}, Buffer.alloc(0), Code.Internal],
  ['two messages', {}, Buffer.concat([MESSAGE, MESSAGE]), Code.Internal],
  ['half a message', {}, MESSAGE.subarray(0, 7), Code.Internal],
  ['a long message', {}, framed(Buffer.alloc(200_000)), Code.ResourceExhausted],
  ['a time-out with no unit', { 'grpc-timeout': '5' }, MESSAGE, Code.Internal],
])('a call with %s reaches no handler, and leaves its place to the next', async (_, headers, body, code) => {
  const { calls, start } = await serve();
  for (let i = 0; i < 3; i++) expect(await start(headers).end(body).code).toBe(code);
  expect(calls).toEqual([]);
  expect(await start().end(MESSAGE).code).toBe(0);
});

test('a caller is refused before it has sent its request', async () => {
  const { start } = await serve();
  expect(await start({ refuse: 'yes' }).status).toMatchObject({ 'grpc-status': '7', 'grpc-message': 'not you' });
});

test('what is not gRPC gets an error of HTTP', async () => {
  const { start } = await serve();
  expect((await start({ 'content-type': 'text/html' }).end().status)[':status']).toBe(415);
});

test('a deadline ends the call for both sides', async () => {
  const { calls, start } = await serve(never);
  const call = start({ 'grpc-timeout': '200m' }).end(MESSAGE);
  expect(await call.code).toBe(Code.DeadlineExceeded);
  expect(calls.filter(({ signal }) => !signal.aborted)).toEqual([]);
});

test.each([
  ['is reset', ({ stream }) => stream.destroy(new Error('cancelled'))],
  ['is reset with no error', ({ stream }) => stream.destroy()],
  ['loses its connection', ({ session }) => session.destroy()],
  ['ends in mid-message', ({ stream }) => stream.end(MESSAGE.subarray(0, 7))],
  ['goes over the limit', ({ stream }) => stream.end(framed(Buffer.alloc(101)))],
])('an upload that %s does not pass for a whole one', async (_, spoil) => {
  const seen = [];
  const { calls, start, session } = await serve(async (_, messages) => {
    try {
      for await (const message of messages) seen.push(String(message));
      seen.push('whole');
    } catch {
      seen.push('broken');
    }
    return Buffer.alloc(0);
  });
  const stream = start({ ':path': UPLOAD });
  stream.write(MESSAGE);
  await eventually(() => seen.length > 0);
  spoil({ stream, session });
  await eventually(() => seen.length > 1);
  expect(seen).toEqual(['hello', 'broken']);
  expect(calls[0].signal.aborted).toBe(true);
});

test('a server that finishes answers its open calls, and then closes', async () => {
  let answer;
  const { server, session, start } = await serve(() => new Promise((done) => (answer = done)));
  const call = start().end(MESSAGE);
  await eventually(() => answer);
  const closed = once(session, 'close');
  server.finish();
  await once(session, 'goaway');
  answer(Buffer.from('late'));
  expect(await call.code).toBe(0);
  await closed;
});
