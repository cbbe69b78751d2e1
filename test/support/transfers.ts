// The leader's permits and some nodes' ends in one process, with real certificates and real TLS on loopback.
import { serveTransfers } from '../../src/agent/transfers/transfers.js';
import { receiveFolder, sendFolder } from '../../src/agent/volumes/rsync.js';
import { Permits } from '../../src/manager/transfers/permits.js';
import { localChannel } from '../../src/rpc/local.js';
import { systemClock } from '../../src/runtime/clock.js';
import { caCluster } from './ca.js';
import { simulatedRuntime } from './runtime.js';

/** Transfers go from the first node to the second. With no `address` they go through the relay. */
export async function transferringNodes(count, life) {
  const runtime = { ...simulatedRuntime(), clock: systemClock };
  const cluster = await caCluster({ runtime });
  const get = (_, id) => ({ id, description: { hostname: 'host' }, status: { addr: group.address } });
  const permits = new Permits({ runtime, head: { signal: life, get } });
  const handlers = {};
  const group = {
    nodes: [],
    address: '127.0.0.1',
    /** How many connections have been made to the relay. */
    relays: 0,
    transfer(handler, signal = life) {
      handlers.test = handler;
      const [from, to] = group.nodes.map(({ id }) => id);
      return permits.transfer({ from, to, purpose: 'test', subject: Buffer.from('x'), signal });
    },
    copy: (from, to, kind, only = undefined) =>
      group.transfer({
        send: async (end) => String(await sendFolder(from, kind, end, only)),
        receive: (end) => receiveFolder(to, kind, end),
      }),
  };
  while (group.nodes.length < count) {
    const keys = await cluster.join('worker');
    const connect = () => localChannel(systemClock, [permits.binding()], { identity: keys.identity, address: '' });
    const dial = () => {
      group.relays++;
      return connect();
    };
    const session = { channel: connect(), signal: life };
    serveTransfers({ runtime, dial, tls: () => keys.tls, handlers })(session).catch(() => {});
    group.nodes.push({ id: keys.identity.nodeId, tls: keys.tls, session });
  }
  return group;
}
