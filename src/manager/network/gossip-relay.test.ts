import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { networkedLeader, ours, STOCK } from '../../../test/support/networking.js';
import { eventually, eventuallyPasses } from '../../../test/support/wait.js';
import { NodeStatus, NodeStatus_State } from '../../api/swarmkit.js';
import { startGossipRelay } from './gossip-relay.js';

async function peer(host, port) {
  const server = createServer((socket) => socket.once('data', (data) => socket.end(`${data} to ${host}`)));
  await once(server.listen(port, host), 'listening');
  onTestFinished(() => void server.close());
  return server.address().port;
}

test('a join goes to the first other stock node that answers, for as long as there are stock nodes', async () => {
  const port = await peer('127.0.0.3', 0);
  await peer('127.0.0.4', port);
  const leader = await networkedLeader();
  const life = new AbortController();
  onTestFinished(() => life.abort());
  startGossipRelay({ runtime: leader.runtime, store: leader.solo.store, host: '127.0.0.1', port, signal: life.signal });
  const join = (localAddress) => {
    const socket = connect({ host: '127.0.0.1', port, localAddress });
    socket.write('hello');
    return text(socket);
  };
  await leader.node('1', ours('127.0.0.4'));
  await expect(join('127.0.0.9')).rejects.toThrow('ECONNREFUSED');
  for (const id of ['2', '3', '4']) {
    const status = NodeStatus.fromPartial({ state: NodeStatus_State.READY, addr: `127.0.0.${id}` });
    await leader.update('node', await leader.node(id, STOCK), { status });
  }
  expect(await eventually(() => join('127.0.0.9'))).toBe('hello to 127.0.0.3');
  expect(await join('127.0.0.3')).toBe('hello to 127.0.0.4');
  for (const id of ['2', '3', '4']) await leader.remove('node', { id });
  await eventuallyPasses(() => expect(join('127.0.0.9')).rejects.toThrow('ECONNREFUSED'));
});
