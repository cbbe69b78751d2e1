import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFolder, serveOn, startEngineApi } from '../../test/support/engine-api.js';
import { open } from '../../test/support/http.js';
import { recordingLogger } from '../../test/support/runtime.js';
import { MAX_BODY_BYTES } from '../http/body.js';
import { Plugins } from '../plugins/plugins.js';
import { systemRuntime } from '../runtime/runtime.js';

const decoded = (text) => Buffer.from(text ?? '', 'base64').toString();
const allow = () => ({ Allow: true });

/** Each judge is a plugin on a socket of its own. `asked` lists the questions, in order. */
async function guardedBy(judges, engine = undefined) {
  const socketFolder = scratchFolder();
  const asked = [];
  for (const [name, judge] of Object.entries<any>(judges)) {
    await serveOn(join(socketFolder, `${name}.sock`), async (request, response) => {
      if (request.url === '/Plugin.Activate') return response.end('{"Implements":["authz"]}');
      const question = {
        name,
        step: request.url.slice(-3),
        ...JSON.parse(Buffer.concat(await request.toArray()).toString()),
      };
      asked.push(question);
      response.end(JSON.stringify(judge(question)));
    });
  }
  const names = Object.keys(judges);
  const plugins = new Plugins(systemRuntime(recordingLogger()), { socketFolder, specFolders: [] });
  return { asked, names, ...(await startEngineApi({ engine, authorization: { plugins, names: () => [...names] } })) };
}

const echo = (request, response) => request.pipe(response.setHeader('content-type', 'application/json'));

test('each plugin sees the request and then the response, without credentials', async () => {
  const { api, asked } = await guardedBy({ a: allow, b: allow }, echo);
  const headers = { 'x-registry-auth': 'hunter2', 'x-team': 'blue', 'transfer-encoding': 'chunked' };
  expect((await api.post('/v1.41/containers/%61/update?x=1', { Memory: 1 }, headers)).json).toEqual({ Memory: 1 });
  expect(asked.map(({ name, step }) => `${name} ${step}`)).toEqual(['a Req', 'b Req', 'a Res', 'b Res']);
  const last = asked.at(-1);
  expect(last).toMatchObject({
    RequestUri: '/v1.41/containers/a/update?x=1',
    RequestHeaders: { 'X-Team': 'blue' },
    ResponseStatusCode: 200,
  });
  expect([decoded(last.RequestBody), decoded(last.ResponseBody)]).toEqual(['{"Memory":1}', '{"Memory":1}']);
  await api.post('/auth', { password: 'hunter2' });
  expect(asked.at(-1).RequestBody ?? asked.at(-1).ResponseBody).toBeUndefined();
  expect(JSON.stringify(asked)).not.toContain('hunter2');
});

test('the first refusal ends the chain, for our routes, the Engine and taken-over connections', async () => {
  const { api, asked, seen, socket, names } = await guardedBy({
    a: () => ({ Allow: false, Msg: 'not today' }),
    b: allow,
  });
  for (const path of ['/services', '/images/json']) {
    expect(await api.get(path)).toMatchObject({
      status: 403,
      json: { message: 'authorization denied by plugin a: not today' },
    });
  }
  const exec = connect(socket);
  exec.write('POST /exec/a/start HTTP/1.1\r\nContent-Type: application/json\r\nContent-Length: 2\r\n\r\n{}input');
  expect(Buffer.concat(await exec.toArray()).toString()).toContain('not today');
  expect(decoded(asked.at(-1).RequestBody)).toBe('{}');
  expect([asked.map(({ name }) => name), seen]).toEqual([['a', 'a', 'a'], []]);
  names.shift();
  expect((await api.get('/images/json')).status).toBe(200);
});

test('a refused response never reaches the client', async () => {
  const { api } = await guardedBy(
    { a: ({ ResponseBody }) => ({ Allow: !decoded(ResponseBody).includes('private') }) },
    echo,
  );
  const reply = await api.post('/containers/a/update', { is: 'private' });
  expect([reply.status, reply.text.includes('private')]).toEqual([403, false]);
});

test.each([[{ Allow: true, Err: 'broken' }], [{}], [{ Allow: 'true' }], [null]])(
  'the answer %j allows nothing',
  async (answer) => {
    const { api, seen } = await guardedBy({ a: () => answer });
    expect((await api.get('/images/json')).json.message).toContain('plugin a');
    expect(seen).toEqual([]);
  },
);

test('a body too large to show is refused', async () => {
  const { api, seen } = await guardedBy({ a: allow });
  const reply = await api.post('/containers/a/update', ' '.repeat(MAX_BODY_BYTES + 1));
  expect([reply.status, seen]).toEqual([413, []]);
});

test('an endless answer is judged by its headers, and then flows', async () => {
  const { socket, asked } = await guardedBy({ a: allow }, (_request, response) =>
    response.setHeader('content-type', 'application/json').write('{}'),
  );
  for await (const chunk of await open(socket, 'GET', '/containers/a/stats')) {
    expect([String(chunk), asked.at(-1).step]).toEqual(['{}', 'Res']);
    break;
  }
});

test('a Content-Type that only the Engine would take for JSON hides no body from the plugins', async () => {
  const { api, seen } = await guardedBy({ a: allow });
  for (const type of ['application/json\u00a0', 'appl\u0130cation/json']) {
    const headers = { 'content-type': Buffer.from(type).toString('latin1') };
    expect((await api.post('/containers/a/update', { Memory: 1 }, headers)).status).toBe(400);
  }
  expect(seen).toEqual([]);
});
