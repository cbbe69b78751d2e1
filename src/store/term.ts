import type { Membership } from '../api/replication.js';
import type { TlsMaterial } from '../rpc/connection.js';
import type { Runtime } from '../runtime/runtime.js';
import type { Store } from './store.js';
import type { Head } from './view.js';

/** What the leader's parts are started with. They run until `head.signal` aborts, and keep nothing beyond it. */
export interface Term {
  readonly runtime: Runtime;
  readonly store: Store;
  /** It holds the Cluster object. */
  readonly head: Head;
  readonly membership: Membership;
  /** The leader's own node. */
  readonly nodeId: string;
  readonly clusterId: string;
  /** The leader's own certificate, with which it calls an external CA. */
  readonly tls?: () => TlsMaterial;
}
