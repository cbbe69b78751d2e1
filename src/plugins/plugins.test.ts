import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { opensslLeaf, opensslRoot } from '../../test/support/openssl.js';
import { recordingLogger } from '../../test/support/runtime.js';
import { Code } from '../api/errors.js';
import { systemRuntime } from '../runtime/runtime.js';
import { MAX_CALLS_PER_PLUGIN, Plugins } from './plugins.js';

const PLUGIN = `
const { listen, tls } = JSON.parse(process.argv[1]);
const calls = {};
const server = require(tls ? 'node:https' : 'node:http').createServer(tls ?? {}, async (request, response) => {
  calls[request.url] = (calls[request.url] ?? 0) + 1;
  const body = await require('node:stream/consumers').text(request);
  const send = (status, value) => response.writeHead(status).end(JSON.stringify(value));
  ({
    '/Plugin.Activate': () => send(200, { Implements: ['Echo'] }),
    '/Echo.Say': () => send(200, { said: JSON.parse(body), accept: request.headers.accept, calls }),
    '/Echo.Refuse': () => send(500, { Err: 'the vault is sealed', Value: 'hunter2' }),
    '/Echo.Garble': () => response.end('hunter2'),
    '/Echo.Flood': () => response.end(Buffer.alloc(9 << 20)),
    '/Echo.Drop': () => request.socket.destroy(),
    '/Echo.Hang': () => {},
  })[request.url]();
}).listen(listen, () => console.log(server.address().port ?? 0));
`;

const dir = mkdtempSync(join(tmpdir(), 'plugins-'));
const [socketFolder, specs] = [join(dir, 'run'), join(dir, 'etc')];
for (const folder of [socketFolder, specs, join(socketFolder, 'id1'), join(specs, 'nested')]) mkdirSync(folder);
const children = [];
afterAll(() => {
  for (const child of children) child.kill();
  rmSync(dir, { recursive: true });
});

async function serve(listen, tls = undefined) {
  const child = spawn(process.execPath, ['-e', PLUGIN, JSON.stringify({ listen, tls })], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  children.push(child);
  return { child, port: Number.parseInt((await once(child.stdout, 'data'))[0], 10) };
}

const socketPath = join(socketFolder, 'echo.sock');
await serve({ path: socketPath });
const client = (more = {}) =>
  new Plugins(systemRuntime(recordingLogger()), { socketFolder, specFolders: [specs], ...more });
const say = (plugins, name, options = {}) =>
  plugins.get(name, 'echo').call('Echo.Say', { a: 1 }, { retryMs: 0, ...options });

test('a plugin is found by its socket, and activated once for all callers', async () => {
  const plugins = client();
  await Promise.all([say(plugins, 'echo'), say(plugins, 'echo')]);
  expect(await say(plugins, 'echo')).toEqual({
    said: { a: 1 },
    accept: 'application/vnd.docker.plugins.v1.2+json',
    calls: { '/Plugin.Activate': 1, '/Echo.Say': 3 },
  });
});

test.each([
  ['plain.spec', `unix://${socketPath}\n`],
  ['nested/nested.spec', `unix://${socketPath}`],
  ['windows.spec', `\ufeffunix://${socketPath}\r\n`],
  ['wide.spec', Buffer.from(`\ufeffunix://${socketPath}\r\n`, 'utf16le')],
  ['cased.json', JSON.stringify({ name: 'cased', addr: `unix://${socketPath}`, TLSConfig: null })],
])('a plugin is found through %s', async (file, text) => {
  writeFileSync(join(specs, file), text);
  const [name] = file.split(/[./]/);
  expect((await say(client(), name)).said).toEqual({ a: 1 });
  expect(await client().unmanagedNames()).toEqual(expect.arrayContaining(['echo', name]));
  expect(await client().unmanagedNames()).not.toContain('id1');
});

test.each([
  ['bad.spec', 'localhost:8080', /bad.spec: it must give one address/],
  ['broken.json', '{', /broken.json: .*JSON/],
  ['clear.json', '{"Addr":"tcp://127.0.0.1:1","TLSConfig":{"CAFile":"/x"}}', /only with an https/],
])('%s is refused with its cause', async (file, text, cause) => {
  writeFileSync(join(specs, file), text);
  await expect(say(client(), file.split('.')[0])).rejects.toThrow(cause);
});

test('TLS verifies the plugin and shows it a client certificate', async () => {
  const [root, other] = [opensslRoot(dir, 'root'), opensslRoot(dir, 'other')];
  const { cert, key, certFile, keyFile } = opensslLeaf(dir, 'leaf', root);
  const tls = { cert: String(cert), key: String(key), ca: String(root.cert), requestCert: true };
  const { port } = await serve({ host: '127.0.0.1', port: 0 }, tls);
  const through = (TLSConfig) => {
    writeFileSync(join(specs, 'tls.json'), JSON.stringify({ Addr: `https://127.0.0.1:${port}`, TLSConfig }));
    return say(client(), 'tls');
  };
  const own = { CertFile: certFile, KeyFile: keyFile };
  expect((await through({ CAFile: root.certFile, ...own })).said).toEqual({ a: 1 });
  await expect(through({ CAFile: other.certFile, ...own })).rejects.toThrow(/plugin "tls".*certificate/);
  await expect(through({ InsecureSkipVerify: false, ...own })).rejects.toThrow(/certificate/);
  await expect(through({ CAFile: root.certFile })).rejects.toMatchObject({ code: Code.Unavailable });
});

test("a managed plugin is reached at the Engine's socket for it, with no handshake", async () => {
  await serve({ path: join(socketFolder, 'id1', 'p.sock') });
  const Config = { Interface: { Socket: 'p.sock', Types: ['docker.echo/1.0'] } };
  const plugins = client({ inspectManaged: async (name) => ({ Id: 'id1', Enabled: name === 'acme/on:1', Config }) });
  expect((await say(plugins, 'acme/on:1')).calls).toEqual({ '/Echo.Say': 1 });
  expect(await plugins.socketOf('acme/on:1', 'echo')).toBe(join(socketFolder, 'id1', 'p.sock'));
  await expect(say(plugins, 'acme/off')).rejects.toThrow('plugin "acme/off" found but disabled');
});

test('failures name the plugin, and never quote a value', async () => {
  const plugins = client({ inspectManaged: () => Promise.reject(new Error('it is down')) });
  const failure = (method) =>
    plugins
      .get('echo', 'echo')
      .call(method, {})
      .catch(({ message }) => message);
  expect(await failure('Echo.Refuse')).toBe('plugin "echo": Echo.Refuse: the vault is sealed');
  expect(await failure('Echo.Garble')).toBe('plugin "echo": Echo.Garble: its answer is not a JSON object');
  expect(await failure('Echo.Flood')).toMatch(/larger than/);
  expect(await failure('Echo.Drop')).toMatch(/hang up/);
  expect((await say(plugins, 'echo')).calls['/Echo.Drop']).toBe(1);
  await expect(plugins.get('echo', 'authz').call('X.Y', {})).rejects.toThrow('does not implement authz: it has Echo');
  await expect(say(plugins, 'absent')).rejects.toThrow(
    'plugin "absent" not found, and the Engine cannot be asked: it is down',
  );
  await expect(say(plugins, '../run/echo')).rejects.toThrow('invalid plugin name');
});

test('a plugin that starts late or restarts is waited for, and activated again', async () => {
  const plugins = client();
  const path = join(socketFolder, 'late.sock');
  const [{ child }] = await Promise.all([serve({ path }), say(plugins, 'late', { retryMs: 30_000 })]);
  child.kill();
  await once(child, 'exit');
  const answer = say(plugins, 'late', { retryMs: 30_000 });
  rmSync(path);
  await serve({ path });
  expect((await answer).calls['/Echo.Say']).toBe(1);
});

test('a hung plugin blocks only its own callers, and only so many of them', async () => {
  await serve({ path: join(socketFolder, 'hung.sock') });
  const plugins = client();
  const hang = (options) => plugins.get('hung', 'echo').call('Echo.Hang', {}, options);
  await expect(hang({ timeoutMs: 50 })).rejects.toThrow('plugin "hung" did not answer Echo.Hang within 50 ms');
  const callers = Array.from({ length: MAX_CALLS_PER_PLUGIN }, () => new AbortController());
  const waiting = Promise.allSettled(callers.map(({ signal }) => hang({ signal })));
  await expect(hang({})).rejects.toMatchObject({ code: Code.ResourceExhausted });
  expect((await say(plugins, 'echo')).said).toEqual({ a: 1 });
  for (const caller of callers) caller.abort();
  await waiting;
  expect((await say(plugins, 'hung')).said).toEqual({ a: 1 });
});
