// All that a node needs from the machine under it. A simulation supplies its own.

import type { AgentOptions } from '../agent/agent.js';
import type { DockerSocketSource } from '../agent/executors/docker/docker-socket.js';
import type { Dialer } from '../api/calls.js';
import type { Network } from '../api/swarmkit.js';
import type { SecureDialer } from '../ca/joining.js';
import type { ManagerOptions } from '../manager/manager.js';
import type { GossipRelayOptions } from '../manager/network/gossip-relay.js';
import type { Plugins } from '../plugins/plugins.js';
import type { DialOptions, TlsMaterial } from '../rpc/connection.js';
import type { Forwarder } from '../rpc/leader-route.js';
import type { Listener, ListenerOptions } from '../rpc/listeners.js';
import type { Runtime } from '../runtime/runtime.js';
import type { NodeRecord, StateDirectory } from './state-directory.js';

/** What runs this node's tasks and networks. */
export interface Workload {
  readonly agent: Omit<AgentOptions, 'runtime' | 'nodeId' | 'dial' | 'managers'>;
  /** The ingress network, as the leader last told of it. */
  ingress?(): Network | undefined;
  /** The Engine is about to stop. Resolves once other nodes prefer other tasks to this one's. */
  leaveRotation?(): Promise<void>;
  /** Called after the agent has stopped. Tasks and networks carry on. */
  stop(): Promise<void>;
  /** Called instead, after the agent has removed its tasks: removes all else that was made on this machine. */
  leave(): Promise<void>;
}

export interface WorkloadContext {
  readonly nodeId: string;
  readonly record: NodeRecord;
  readonly dial: Dialer;
  /** This node's newest certificate. One that is leaving has none. */
  readonly tls?: (() => TlsMaterial) | undefined;
  readonly plugins?: Plugins | undefined;
  readonly dockerSocket?: DockerSocketSource | undefined;
  /** Tells the managers that this node's description may have changed. */
  describeAgain(): void;
  /** The host has lost the address that it was known by, and this one takes its place. */
  onMove?(address: string): void;
}

export interface Host {
  readonly runtime: Runtime;
  readonly directory: StateDirectory;
  readonly raft: Pick<ManagerOptions, 'probePort' | 'heartbeatTick' | 'electionTick' | 'openReplication'>;
  readonly plugins?: Plugins;
  readonly engine?: ManagerOptions['engine'];
  readonly dial: SecureDialer;
  forwardTo(address: string, options: DialOptions): Forwarder;
  listen(address: string, clusterId: string, options: ListenerOptions): Promise<Listener>;
  /** Lets stock workers find their gossip peers through this manager. */
  relayGossip?(options: GossipRelayOptions): void;
  /** The address at which other machines most likely reach this one. */
  guessOwnHost(): Promise<string>;
  openWorkload(context: WorkloadContext): Promise<Workload>;
}
