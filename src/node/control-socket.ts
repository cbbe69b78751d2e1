// The socket that swarmctl talks to. It answers in every state, if only to say what that state is.

import { type Binding, bind } from '../api/calls.js';
import { failedPrecondition, unavailable } from '../api/errors.js';
import { LocalNodeDefinition, type LocalState } from '../api/starling.js';
import { createRoot } from '../ca/signing.js';
import type { NodeAddresses } from '../engineapi/backend.js';
import { decoding } from '../rpc/decoding.js';
import { type Listener, listenLocal } from '../rpc/listeners.js';
import { handlerTable } from '../rpc/local.js';
import type { Runtime } from '../runtime/runtime.js';
import type { LastingSockets } from '../runtime/sockets/lasting-sockets.js';
import type { Config } from './config/settings.js';
import type { LocalNode } from './node.js';
import { addressesOf, availabilityOf, foundingOf } from './startup.js';

export interface ControlSocketOptions {
  readonly runtime: Runtime;
  readonly node: LocalNode;
  readonly config: Config;
  readonly sockets: LastingSockets;
  started(): boolean;
}

function localNodeService({ node, config, started }: ControlSocketOptions): Binding {
  function state(): LocalState {
    const { state, nodeId, isManager, error = '', managers } = node.state();
    return { state, nodeId, isManager, error, started: started(), managers: [...managers] };
  }
  function addresses({ listenAddr, advertiseAddr }: { listenAddr: string; advertiseAddr: string }): NodeAddresses {
    const flags = addressesOf(config);
    return {
      ...flags,
      listenAddress: listenAddr || flags.listenAddress,
      advertiseAddress: advertiseAddr || flags.advertiseAddress,
    };
  }
  return bind(LocalNodeDefinition, {
    getState: async () => state(),
    init(request) {
      const { listenAddr, advertiseAddr } = request;
      const changed = {
        ...(listenAddr && { listenAddress: listenAddr }),
        ...(advertiseAddr && { advertiseAddress: advertiseAddr }),
      };
      return (
        request.forceNewCluster ? node.forceNewCluster(changed) : node.found(addresses(request), foundingOf(config))
      ).then(state);
    },
    join(request) {
      const { remoteAddrs: remoteAddresses, token } = request;
      return node
        .join({ ...addresses(request), remoteAddresses, token, availability: availabilityOf(config) })
        .then(state);
    },
    leave: ({ force }) => node.leave({ force }).then(state),
    prepareStop: async ({ shutdown }) => ({ tasksLeft: (await node.member?.prepareStop(shutdown)) ?? 0 }),
    unlock: ({ key }) => node.unlock(key).then(state),
  });
}

function whyNoManager(node: LocalNode): Error {
  const { state, isManager, error } = node.state();
  if (state === 'locked') return failedPrecondition('this manager is locked: unlock it with `swarmctl cluster unlock`');
  if (state === 'inactive') return failedPrecondition('this node is not part of a cluster');
  if (isManager || !node.member) return unavailable(`this manager has not started yet${error ? `: ${error}` : ''}`);
  return failedPrecondition("this node is a worker, and cannot show or change the cluster: use a manager's socket");
}

export function serveControlSocket(path: string, options: ControlSocketOptions): Promise<Listener> {
  const { runtime, node } = options;
  const local = handlerTable([localNodeService(options)]);
  const answer = decoding(runtime.clock, local.invoke);
  // Clients do not verify this socket, and a node outside a cluster has no certificate, so any will do.
  const { caCert, caKey } = createRoot(runtime);
  return listenLocal(path, {
    log: runtime.log,
    sockets: options.sockets,
    tls: { ca: caCert, cert: caCert, key: caKey },
    invoke(method, input, call) {
      if (local.has(method)) return answer(method, input, call);
      const { member } = node;
      if (!member?.invoke) throw whyNoManager(node);
      const caller = { identity: member.keys.identity, address: '' };
      return member.invoke(method, input, {
        caller,
        get signal() {
          return call.signal;
        },
      });
    },
  });
}
