// What keeps a pending task off each node.
import type { ExplainServiceResponse_Exclusion as Exclusion } from '../../api/starling.js';
import type { Task } from '../../api/swarmkit.js';
import { hostnameOf } from '../../model/nodes.js';
import { Demand, type Surroundings } from './demand.js';

export function exclusionsOf(surroundings: Surroundings, task: Task): Exclusion[] {
  const demand = new Demand(surroundings, task);
  if (demand.waitsFor) return [];
  return [...surroundings.totals.nodes.values()].flatMap((usage) => {
    const { node } = usage;
    const refusal = task.nodeId && task.nodeId !== node.id ? undefined : demand.refusal(usage);
    if (!refusal) return [];
    const cause = `${refusal.filter.headline('this node').replace('node not', 'node is not')}: ${refusal.detail}`;
    return [{ nodeId: node.id, hostname: hostnameOf(node), cause, remedy: refusal.filter.remedy }];
  });
}
