import { expect, test } from 'vitest';
import { simulatedRuntime } from '../../../test/support/runtime.js';
import { bind } from '../../api/calls.js';
import { Code } from '../../api/errors.js';
import { EndpointsDefinition, EndpointsMessage } from '../../api/starling.js';
import { DispatcherDefinition } from '../../api/swarmkit.js';
import { localChannel } from '../../rpc/local.js';
import { Directory } from './directory.js';
import { Feed } from './feed.js';
import { withManagerFallback } from './manager-fallback.js';

const never = new Promise(() => {});

function connectedToStock(managers) {
  const runtime = simulatedRuntime();
  const silent = new Set();
  const servicesOf = (address) => [
    bind(DispatcherDefinition, { heartbeat: async () => (silent.has(address) ? never : {}) }),
    bind(EndpointsDefinition, {
      ...(address.startsWith('ours') && {
        async *follow() {
          yield EndpointsMessage.fromPartial({ complete: true });
          await never;
        },
      }),
    }),
  ];
  const dial = (address) => localChannel(runtime.clock, servicesOf(address), { address: '' });
  const { signal } = new AbortController();
  const feed = new Feed(runtime, signal, 'node', new Directory(), async () => {});
  const session = { id: 'session', address: 'stock1', channel: dial('stock1'), signal };
  const following = withManagerFallback(runtime.clock, { dial, managers: () => managers }, session, (via) =>
    feed.follow(via),
  );
  following.catch(() => {});
  return { clock: runtime.clock, feed, silent, following };
}

test('endpoints come from one of our managers, and from the next when that falls silent', async () => {
  const { clock, feed, silent } = connectedToStock(['stock1', 'stock2', 'ours1', 'ours2']);
  await clock.until(() => feed.session);
  expect(feed.session.address).toBe('ours1');
  silent.add('ours1');
  await clock.until(() => feed.session?.address === 'ours2', 11_000);
});

test('under a stock leader, a task on an overlay is told why it cannot run', async () => {
  const { clock, feed, following } = connectedToStock(['stock1', 'stock2']);
  await expect(clock.run(following)).rejects.toMatchObject({ code: Code.Unimplemented });
  const { signal } = new AbortController();
  await expect(clock.run(feed.placeOf('task', 'net', 1000, signal))).rejects.toThrow('stock Docker manager');
});
