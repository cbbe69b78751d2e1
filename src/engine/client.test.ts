import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { eventually } from '../../test/support/wait.js';
import { Engine } from './client.js';

test('calls in a row share a connection, which bears a slow answer and is not kept for long', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'starling-engine-'));
  const sockets = [];
  const server = createServer(({ url }, response) => {
    if (url !== '/never') setTimeout(() => response.end('1'), url === '/slow' ? 700 : 0);
  }).on('connection', (socket) => sockets.push(socket));
  server.keepAliveTimeout = 0;
  await once(server.listen(join(folder, 'sock')), 'listening');
  onTestFinished(() => {
    server.close().closeAllConnections();
    rmSync(folder, { recursive: true });
  });
  const engine = new Engine(`unix://${join(folder, 'sock')}`);
  const get = (route, timeoutMs) => engine.json('GET', route, { version: '', timeoutMs });
  expect([await get('/'), await get('/slow', 60_000), await get('/slow'), await get('/')]).toEqual([1, 1, 1, 1]);
  expect(sockets.length).toBeLessThanOrEqual(2);
  await eventually(() => sockets.every(({ destroyed }) => destroyed), 10_000);
  await expect(get('/never', 50)).rejects.toThrow('no answer in 50 ms');
});
