// A hard link pins a socket's inode as a bind mount does, so these need neither root nor an Engine.
import { existsSync, linkSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { LocalNodeDefinition } from '../../src/api/starling.js';
import { dialSocket } from '../../src/rpc/connection.js';
import { endKeeper } from '../../src/runtime/sockets/keeper.js';
import { freePort } from '../support/cluster.js';
import { Daemon } from '../support/daemon.js';
import { scratchFolder, serveOn } from '../support/engine-api.js';
import { jsonApi } from '../support/http.js';
import { eventually } from '../support/wait.js';

/** A node in front of an Engine with one container, which mounts its Engine API socket and its control socket. */
async function setUp() {
  const dir = scratchFolder();
  const [socket, engine, mounted, mountedControl] = ['api', 'engine', 'in', 'in2'].map((name) =>
    join(dir, `${name}.sock`),
  );
  const args = ['--standby', '--engine-addr', `unix://${engine}`, '--listen-engine-api', `unix://${socket}`];
  const node = new Daemon({ name: 'n1', dir, address: `127.0.0.1:${await freePort()}`, args });
  const container = { Id: 'c1', Mounts: [{ Source: socket }, { Source: node.socket }] };
  let running = false;
  let events;
  await serveOn(engine, ({ url }, response) => {
    response.setHeader('api-version', '1.41');
    if (url.includes('/events')) events = response;
    if (url.includes('/events')) response.flushHeaders();
    else if (url.endsWith('/containers/json')) response.end(JSON.stringify(running ? [container] : []));
    else response.end(JSON.stringify(url.endsWith('/c1/json') ? container : { ApiVersion: '1.41' }));
  });
  const folder = join(node.stateDir, 'sockets');
  const pipes = () => (existsSync(folder) ? readdirSync(folder) : []).filter((name) => name.endsWith('.keeper'));
  onTestFinished(async () => {
    await node.stop('SIGKILL');
    for (const name of pipes()) endKeeper(join(folder, name));
  });
  await node.start();
  await eventually(() => events);
  expect(pipes()).toEqual([]);

  async function set(value) {
    running = value;
    events.write(`${JSON.stringify({ Type: 'container', Action: value ? 'start' : 'die', Actor: { ID: 'c1' } })}\n`);
    await eventually(() => pipes().length === (value ? 2 : 0));
  }
  linkSync(socket, mounted);
  linkSync(node.socket, mountedControl);
  await set(true);
  return { node, socket, folder, api: jsonApi(mounted), mountedControl, set };
}

function processesNaming(text) {
  return readdirSync('/proc').filter((pid) => {
    try {
      return /^\d+$/.test(pid) && readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes(text);
    } catch {
      return false;
    }
  });
}

const onLinux = test.runIf(process.platform === 'linux');

onLinux('mounted sockets outlast stops and crashes, and calls made meanwhile are answered', async () => {
  const { node, api, mountedControl } = await setUp();
  for (const signal of ['SIGTERM', 'SIGKILL', 'SIGTERM']) {
    await node.stop(signal);
    const waiting = Promise.all([1, 2, 3].map(async () => (await api.get('/info')).Swarm.LocalNodeState));
    await node.start();
    expect(await waiting).toEqual(['inactive', 'inactive', 'inactive']);
    const channel = dialSocket(mountedControl);
    expect((await channel.client(LocalNodeDefinition).getState({})).state).toBe('inactive');
    channel.close();
  }
});

onLinux('nothing is left once no container mounts a socket', async () => {
  const { node, socket, folder, set } = await setUp();
  await node.stop();
  await node.start();
  await set(true);
  expect(processesNaming(folder)).toHaveLength(2);
  await set(false);
  await eventually(() => processesNaming(folder).length === 0);
  await node.stop();
  expect(existsSync(socket)).toBe(false);
});

onLinux('a node whose keepers have ended starts with new sockets', async () => {
  const { node, socket, folder } = await setUp();
  await node.stop();
  for (const name of readdirSync(folder)) endKeeper(join(folder, name));
  await eventually(() => processesNaming(folder).length === 0);
  await node.start();
  expect((await jsonApi(socket).get('/info')).Swarm.LocalNodeState).toBe('inactive');
});
