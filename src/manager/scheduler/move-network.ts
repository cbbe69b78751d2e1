// Moves an overlay network to the other kind of node. It only labels the networks: the orchestrator then evicts their
// tasks, and the scheduler places the replacements on the right side.

import { failedPrecondition, invalidArgument } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import type { MoveNetworkRequest, MoveNetworkResponse } from '../../api/starling.js';
import { type Network, RestartPolicy_RestartCondition, type Service, type Task } from '../../api/swarmkit.js';
import { byIdOrName } from '../../controlapi/lookup.js';
import { kindOfNode, type NodeKind } from '../../model/capabilities.js';
import { restartPolicyOf } from '../../model/defaults.js';
import { isIngress, isOverlay, NODES_LABEL, needsIngress, networksOf } from '../../model/networks.js';
import { isGlobal, isWanted, occupiesNode } from '../../model/tasks.js';
import type { View } from '../../model/view.js';
import type { Transaction } from '../../store/view.js';
import type { Surroundings } from './demand.js';
import { capacityFilters, suitabilityFilters } from './filters.js';
import { KIND_NAMES, pinnedKindOf, sideOf } from './network-sides.js';
import type { NodeUsage } from './node-usage.js';

/** A task is on one node, so all of a service's overlays move together, and with them their other services. */
function tiedTo(view: View, first: Network): { networks: Set<Network>; services: Set<Service> } {
  const ingress = view.all('network').find(isIngress);
  const networks = new Set([first]);
  const services = new Set<Service>();
  for (const network of networks) {
    const users = isIngress(network)
      ? view.all('service').filter(({ spec }) => needsIngress(spec))
      : view.find('service', 'network', network.id);
    for (const service of users) {
      services.add(service);
      const attached = networksOf(service.spec).map(({ target }) => view.get('network', target));
      for (const other of needsIngress(service.spec) ? [...attached, ingress] : attached) {
        if (other && isOverlay(other)) networks.add(other);
      }
    }
  }
  return { networks, services };
}

/** Takes room on `targets` for the tasks. Says what is missing if some find none. */
function reserve(targets: readonly NodeUsage[], tasks: readonly Task[]): string | undefined {
  const sample = tasks[0] as Task;
  const filters = [...suitabilityFilters(sample), ...capacityFilters(sample)];
  const causes = new Set<string>();
  const open = [...targets];
  let left = tasks.length;
  for (let position = 0; left > 0 && position < open.length; position++) {
    const usage = open[position] as NodeUsage;
    const cause = filters.map((filter) => filter.refuse(usage)).find((detail) => detail !== undefined);
    if (cause !== undefined) causes.add(cause);
    else {
      usage.add(sample, 1);
      open.push(usage);
      left--;
    }
  }
  return left === 0 ? undefined : [...causes].join(', ') || 'there is none';
}

export function moveNetwork(
  tx: Transaction,
  surroundings: Surroundings,
  request: MoveNetworkRequest,
): MoveNetworkResponse {
  const { totals } = surroundings;
  const network = byIdOrName(tx, 'network', request.networkId);
  if (!isOverlay(network)) throw invalidArgument(`network ${nameOf(network)} is no overlay, and works on any node`);
  const from = sideOf(totals, network);
  const to = request.to || (from === 'starling' ? 'docker' : 'starling');
  if (to !== 'starling' && to !== 'docker')
    throw invalidArgument(`a network moves to starling or docker, not to ${to}`);

  const { networks, services } = tiedTo(tx, network);
  const names = [...networks].map(nameOf);
  const response: MoveNetworkResponse = {
    from: from ?? '',
    to,
    networks: names,
    restarts: [],
    obstacles: [],
    warnings: [],
  };
  if (to === 'starling' && surroundings.stockMayLead()) {
    response.obstacles.push(
      'a stock manager is a member, and as leader would put tasks on stock nodes: demote it first',
    );
  }
  const mustMove = (task: Task): boolean => {
    const node = tx.get('node', task.nodeId);
    return isWanted(task) && occupiesNode(task) && node !== undefined && kindOfNode(node) !== to;
  };
  const targets = [...totals.nodes.values()].filter(({ node }) => kindOfNode(node) === to).map((usage) => usage.copy());
  for (const service of [...services].sort((a, b) => nameOf(a).localeCompare(nameOf(b)))) {
    const tasks = tx.find('task', 'service', service.id).filter(mustMove);
    if (tasks.length > 0) addRestart(response, service, tasks, targets, to);
  }
  for (const each of networks) {
    const attached = tx.find('task', 'network', each.id).filter((task) => !task.serviceId && mustMove(task)).length;
    if (attached > 0)
      response.warnings.push(`${attached} container(s) that are no tasks stay behind on ${nameOf(each)}`);
  }

  if (request.dryRun) return response;
  if (response.obstacles.length > 0) {
    throw failedPrecondition(`network ${nameOf(network)} cannot move: ${response.obstacles.join('; ')}`);
  }
  for (const each of networks) if (pinnedKindOf(each) !== to) tx.update('network', pinned(each, to));
  return response;
}

function addRestart(
  { restarts, obstacles, warnings }: MoveNetworkResponse,
  service: Service,
  tasks: readonly Task[],
  targets: readonly NodeUsage[],
  to: NodeKind,
): void {
  const serviceName = nameOf(service);
  restarts.push({ serviceId: service.id, serviceName, tasks: tasks.length });
  const missing = reserve(targets, isGlobal(service.spec) ? tasks.slice(0, 1) : tasks);
  if (missing) obstacles.push(`service ${serviceName} does not fit on the ${KIND_NAMES[to]} nodes: ${missing}`);
  if (isGlobal(service.spec)) warnings.push(`global service ${serviceName} will run on ${KIND_NAMES[to]} nodes only`);
  else if (restartPolicyOf(service.spec?.task).condition === RestartPolicy_RestartCondition.NONE) {
    warnings.push(`service ${serviceName} has the restart condition none, so its tasks stop and are not replaced`);
  }
}

function pinned(network: Network, kind: NodeKind): Network {
  const { spec } = network;
  if (!spec?.annotations) return network;
  const labels = { ...spec.annotations.labels, [NODES_LABEL]: kind };
  return { ...network, spec: { ...spec, annotations: { ...spec.annotations, labels } } };
}
