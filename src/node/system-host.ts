import { readFile } from 'node:fs/promises';
import { networkInterfaces } from 'node:os';
import { Engine, ignoreStatus, path } from '../engine/client.js';
import { startGossipRelay } from '../manager/network/gossip-relay.js';
import type { ManagedPlugin } from '../plugins/discovery.js';
import { Plugins } from '../plugins/plugins.js';
import { probeTcpPort } from '../raft/transport/port-probe.js';
import { dial } from '../rpc/connection.js';
import { forwarderOn } from '../rpc/forwarding.js';
import { patchGrpc } from '../rpc/grpc-patch.js';
import { listenRemote } from '../rpc/listeners.js';
import { PeerConnection } from '../rpc/trunk/peer-connection.js';
import type { Runtime } from '../runtime/runtime.js';
import type { LiveConfig } from './config/live-config.js';
import type { Config } from './config/settings.js';
import { replicationOf } from './config/store-flags.js';
import type { Host, WorkloadContext } from './host.js';
import type { StateDirectory } from './state-directory.js';
import { openWorkload } from './workload.js';

/** The address of the default route's interface, or else of any that is not Docker's own. */
async function guessOwnHost(): Promise<string> {
  const routes = await readFile('/proc/net/route', 'utf8').catch(() => '');
  const preferred = /^(\S+)\s+00000000\s/m.exec(routes)?.[1];
  const candidates = Object.entries(networkInterfaces())
    .filter(([name]) => !/^(docker|br-|veth)/.test(name))
    .flatMap(([name, addresses = []]) => addresses.map((address) => ({ name, ...address })))
    .filter(({ internal, family }) => !internal && family === 'IPv4');
  return (candidates.find(({ name }) => name === preferred) ?? candidates[0])?.address ?? '127.0.0.1';
}

function pluginsOf(runtime: Runtime, config: Config): Plugins {
  if (config.executor !== 'docker') return new Plugins(runtime, {});
  const engine = new Engine(config['engine-addr']);
  return new Plugins(runtime, {
    inspectManaged: (name, signal) =>
      engine.json<ManagedPlugin>('GET', path`/plugins/${name}/json`, { signal }).catch(ignoreStatus(404)),
  });
}

export function systemHost(
  runtime: Runtime,
  directory: StateDirectory,
  config: LiveConfig,
  dockerSocket?: WorkloadContext['dockerSocket'],
): Host & { readonly plugins: Plugins } {
  patchGrpc();
  const { 'heartbeat-tick': heartbeatTick, 'election-tick': electionTick } = config.current;
  const plugins = pluginsOf(runtime, config.current);
  return {
    runtime,
    directory,
    raft: { probePort: probeTcpPort, heartbeatTick, electionTick, openReplication: replicationOf(config.current) },
    plugins,
    engine: config.current.executor === 'docker' ? new Engine(config.current['engine-addr']) : undefined,
    dial,
    forwardTo: (address, options) => forwarderOn(new PeerConnection(address, options)),
    listen: listenRemote,
    guessOwnHost,
    relayGossip: startGossipRelay,
    openWorkload: (context) => openWorkload(runtime, directory, config, { ...context, plugins, dockerSocket }),
  };
}
