import { equal } from '../api/equal.js';
import type { SessionMessage } from '../api/swarmkit.js';
import { toMillis } from '../api/time.js';
import { DEFAULT_HEARTBEAT_MS } from '../model/defaults.js';
import { clusterOf } from '../model/view.js';
import type { Term } from '../store/term.js';

/** The weight that a stock agent gives a manager which works. */
const MANAGER_WEIGHT = 10;
const MIN_HEARTBEAT_MS = 10;

type Shared = Pick<SessionMessage, 'managers' | 'networkBootstrapKeys' | 'RootCA'>;

/** What every session is told alike. Each message repeats all of it, since agents forget what is left out. */
export class ClusterInfo {
  shared: Shared = { managers: [], networkBootstrapKeys: [], RootCA: Buffer.alloc(0) };
  heartbeatMs = DEFAULT_HEARTBEAT_MS;

  constructor(private readonly term: Term) {
    this.refresh();
  }

  /** Returns whether there is anything new to tell. */
  refresh(): boolean {
    const { store, head, membership } = this.term;
    // A founder's term starts before its first entry is committed. No session opens before that.
    const cluster = clusterOf(store.committed) ?? clusterOf(head);
    const period = toMillis(cluster?.spec?.dispatcher?.heartbeatPeriod);
    this.heartbeatMs = period > 0 ? Math.max(period, MIN_HEARTBEAT_MS) : DEFAULT_HEARTBEAT_MS;
    const shared: Shared = {
      managers: membership
        .members()
        .filter(({ splitOff }) => !splitOff)
        .map(({ nodeId, address }) => ({ peer: { nodeId, addr: address }, weight: MANAGER_WEIGHT })),
      networkBootstrapKeys: cluster?.networkBootstrapKeys ?? [],
      RootCA: cluster?.rootCa?.caCert ?? Buffer.alloc(0),
    };
    if (equal(shared, this.shared)) return false;
    this.shared = shared;
    return true;
  }
}
