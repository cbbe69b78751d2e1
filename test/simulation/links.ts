// A node's connections, on the simulated network. Certificates are real, and stand in for TLS.
import { identityOf, parseCertificates } from '../../src/ca/certificate.js';

const RAFT_STREAM = '/starling.v1.RaftPeer/Deliver';
const identities = new WeakMap();

function identityIn(options) {
  const { cert } = options.latest?.() ?? options;
  if (cert && !identities.has(cert)) identities.set(cert, identityOf(parseCertificates(cert)[0]));
  return cert && identities.get(cert);
}

/** A connection is ordered, but Raft must not depend on it: while `world.garbling` is set, batches go astray. */
async function* garbled(world, batches) {
  const strays = [];
  for await (const batch of batches) {
    const whole = batch.messages.every(({ snapshot }) => !snapshot?.data.length);
    const astray = whole && world.chance(world.garbling);
    if (!astray || world.chance(0.5)) yield batch;
    if (astray && world.chance(0.7)) strays.push(batch);
    if (whole && strays.length > 0 && world.chance(0.3)) yield strays.shift();
  }
}

/** The network parts of a node's Host. `alive` turns false when that run of swarmd has died. */
export function linksOf(world, host, alive) {
  const { network } = world;
  const connect = (address, identity) =>
    alive() ? network.dialer(host, identity)(address) : network.dialer('nowhere')('nowhere:1');
  return {
    dial: (address, options) => connect(address, () => identityIn(options)),

    /** The network carries no metadata, so each original caller gets a connection whose identity holds both. */
    forwardTo(address, options) {
      const channels = new Map();
      return {
        forward(method, input, caller, signal) {
          const key = JSON.stringify(caller);
          if (!channels.has(key))
            channels.set(
              key,
              connect(address, () => ({ caller, proxy: identityIn(options) })),
            );
          const definition = { fullName: method.path.split('/')[1], methods: { call: method } };
          return channels.get(key).client(definition).call(input, { signal });
        },
        close() {
          for (const channel of channels.values()) channel.close();
        },
      };
    },

    async listen(address, _clusterId, { invoke }) {
      if (!alive()) return new Promise(() => {});
      const stop = network.listen(address, (method, input, { caller, signal }) => {
        const { proxy, caller: original } = caller.identity ?? {};
        const behind = proxy && {
          identity: original.identity,
          address: original.address || caller.address,
          forwardedBy: proxy.nodeId,
        };
        return invoke(method, method.path === RAFT_STREAM ? garbled(world, input) : input, {
          caller: behind ?? caller,
          signal,
        });
      });
      return { address, useCertificates() {}, close: async () => stop() };
    },
  };
}
