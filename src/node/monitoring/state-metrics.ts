// Gauges that are read from the node and its store at each scrape. Names that begin with swarm_ are SwarmKit's.

import { Gauge, Registry } from 'prom-client';
import { NodeStatus_State, TaskState } from '../../api/swarmkit.js';
import type { Manager } from '../../manager/manager.js';
import { backupTrouble } from '../../model/assess/backups.js';
import { CLUSTER } from '../../model/backups.js';
import type { View } from '../../model/view.js';
import type { Clock } from '../../runtime/clock.js';
import { forEachSliced } from '../../runtime/waiting.js';
import type { LocalNode } from '../node.js';
import { describeServices, type NewGauge } from './service-metrics.js';

/** Every state gets a series, so that a query sees a zero and not a gap. */
async function countByState<T>(
  clock: Clock,
  gauge: Gauge,
  states: Record<number, string>,
  objects: T[],
  stateOf: (object: T) => number,
): Promise<void> {
  const counts = new Map(
    Object.keys(states)
      .map(Number)
      .filter(Number.isInteger)
      .map((state) => [state, 0]),
  );
  await forEachSliced(clock, objects, (object) => counts.set(stateOf(object), (counts.get(stateOf(object)) ?? 0) + 1));
  for (const [state, count] of counts) gauge.set({ state: states[state]?.toLowerCase() ?? String(state) }, count);
}

async function describeCluster(clock: Clock, gauge: NewGauge, view: View): Promise<void> {
  for (const kind of ['service', 'network', 'secret', 'config'] as const) {
    gauge(`swarm_manager_${kind}s_total`, `The ${kind}s in the store`).set(view.count(kind));
  }
  await countByState(
    clock,
    gauge('swarm_manager_nodes', 'Nodes by state', 'state'),
    NodeStatus_State,
    view.all('node'),
    ({ status }) => status?.state ?? 0,
  );
  await countByState(
    clock,
    gauge('swarm_manager_tasks_total', 'Tasks by state', 'state'),
    TaskState,
    view.all('task'),
    ({ status }) => status?.state ?? 0,
  );
}

function describeManager(gauge: NewGauge, { replication, store, leads }: Manager): void {
  const members = replication.members();
  gauge('swarm_manager_leader', 'Whether this manager leads').set(Number(leads));
  gauge('starling_raft_has_leader', 'Whether this manager knows a leader').set(
    Number(members.some(({ leader }) => leader)),
  );
  gauge('starling_raft_members', 'Managers in the quorum').set(members.length);
  gauge('starling_raft_reachable_members', 'Managers that this one can reach').set(
    members.filter(({ reachable }) => reachable).length,
  );
  gauge('starling_raft_applied_index', 'The last log entry applied').set(store.index);
  gauge('starling_store_watchers', 'Open watches').set(store.watcherCount);
}

/** A new registry each time, so that what has gone leaves no series behind. */
export async function readStateMetrics(clock: Clock, node: LocalNode, freeDiskBytes: number): Promise<Registry> {
  const registry = new Registry();
  const gauge: NewGauge = (name, help, ...labelNames) => new Gauge({ name, help, labelNames, registers: [registry] });
  const { member } = node;
  gauge('swarm_node_manager', 'Whether this node is a manager').set(Number(node.state().isManager));
  gauge('starling_node_state', 'inactive, pending, active, locked or error', 'state').set(
    { state: node.state().state },
    1,
  );
  gauge('starling_state_dir_free_bytes', "Free space on the state directory's disk").set(freeDiskBytes);
  if (!member) return registry;
  const { identity, leaf } = member.keys;
  gauge('swarm_node_info', "This node's IDs", 'swarm_id', 'node_id').set(
    { swarm_id: identity.clusterId, node_id: identity.nodeId },
    1,
  );
  gauge('starling_certificate_not_before_seconds', "When this node's certificate became valid").set(
    leaf.notBefore / 1000,
  );
  gauge('starling_certificate_not_after_seconds', "When this node's certificate expires").set(leaf.notAfter / 1000);
  gauge('starling_agent_has_session', 'Whether the agent has a session with a manager').set(
    Number(member.agent?.session() !== undefined),
  );
  const { manager } = member;
  if (!manager) return registry;
  describeManager(gauge, manager);
  await describeCluster(clock, gauge, manager.store.committed);
  if (manager.leads) {
    gauge(
      'starling_cluster_backup_needs_attention',
      "Whether the cluster's scheduled backup has failed or is overdue",
    ).set(Number(backupTrouble(manager.store.committed, CLUSTER, clock.now()) !== undefined));
  }
  if (manager.leads) await describeServices(clock, gauge, manager.store.committed);
  return registry;
}
