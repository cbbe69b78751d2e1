// What the Engine API needs from the node that serves it. Everything else it asks of the cluster, through `channel`.
import type { TokenDoor } from '../access/token-channel.js';
import type { Channel } from '../api/calls.js';
import type { CAConfig, Network, NodeSpec_Availability, Peer } from '../api/swarmkit.js';

/** Docker's names. `pending` is a member that is still starting, or a join in progress. */
export type LocalNodeState = 'inactive' | 'pending' | 'active' | 'error' | 'locked';

export interface NodeState {
  readonly state: LocalNodeState;
  /** Why the state is `error`, or what a `pending` node last failed at. */
  readonly error?: string;
  /** Empty until the node has a certificate. */
  readonly nodeId: string;
  /** The host that other nodes reach this one at, without a port. Empty if unknown. */
  readonly address: string;
  /** Whether the node has the manager's role, even if its manager is not running yet. */
  readonly isManager: boolean;
  /** The managers that the node knows of. */
  readonly managers: readonly Peer[];
}

/** Every host here is an IP address. The node keeps these across restarts. */
export interface NodeAddresses {
  /** `host:port` */
  readonly listenAddress: string;
  /** `host:port`. A joiner may have none, and is then known by the address that it calls from. */
  readonly advertiseAddress?: string;
  /** No flag gave the advertised address, so it follows the host's. */
  readonly advertiseGuessed?: boolean;
  readonly dataPathAddress?: string;
}

export interface InitRequest extends NodeAddresses {
  readonly advertiseAddress: string;
  /** Only asked of a node that is a manager, or that is in no cluster. */
  readonly forceNewCluster: boolean;
  readonly autoLock: boolean;
  /** It applies from the first certificate on. The rest of the spec is set once the cluster runs. */
  readonly caConfig?: CAConfig | undefined;
  readonly availability: NodeSpec_Availability;
  /** The three fields of the Cluster object that only its founder sets. Empty and zero mean the defaults. */
  readonly defaultAddressPool: readonly string[];
  readonly subnetSize: number;
  readonly dataPathPort: number;
}

export interface JoinRequest extends NodeAddresses {
  /** `host:port` of one manager or more, to try in order. */
  readonly remoteAddresses: readonly string[];
  readonly token: string;
  readonly availability: NodeSpec_Availability;
}

/**
 * The Engine API calls `init`, `join`, `leave` and `unlock` one at a time, and only in a state that allows them.
 * Each refuses with an ApiError.
 */
export interface Backend {
  state(): NodeState;
  /** Calls back after `state` or `channel` may have changed. */
  onChange(listener: () => void, signal: AbortSignal): void;
  /** The ingress network, which a worker too knows of. */
  ingress(): Network | undefined;
  /** Control, Watch, Logs and CA, called as this node. Undefined unless a manager is running here. Never closed by us. */
  channel(): Channel | undefined;
  /** The same, with `actor` named in the audit log. Close it when done. */
  channelFor(actor: string): Channel | undefined;
  /** Watch alone, answered from this manager's own store, which costs the leader nothing. */
  ownWatch?(): Channel | undefined;
  /** For checking access tokens, while a manager runs here. */
  tokenDoor?(): TokenDoor | undefined;
  /** Resolves once `channel` works. A failure leaves nothing behind, unless `forceNewCluster` was set. */
  init(request: InitRequest): Promise<void>;
  /** Resolves once the node is a member, and a manager's `channel` works. A failure leaves nothing behind. */
  join(request: JoinRequest): Promise<void>;
  /**
   * Stops the node, and removes its containers, its networks and its state. It then waits for `init` or `join`.
   * A node that is in no cluster, or a manager that is not forced, refuses with FailedPrecondition.
   */
  leave(options: { readonly force: boolean }): Promise<void>;
  /** Takes the `SWMKEY-1-…` text. A malformed key is InvalidArgument, and a wrong one Unauthenticated. */
  unlock(key: string): Promise<void>;
}
