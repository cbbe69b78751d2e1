// What must move together, and why it cannot.
import { taskName } from '../../api/objects.js';
import { VolumeCopy_State as State, type VolumeMove, type VolumeUser } from '../../api/starling.js';
import { type Node, type Service, Task } from '../../api/swarmkit.js';
import { missingText } from '../../model/assess/volumes.js';
import { capabilitiesOf } from '../../model/capabilities.js';
import { policyOf } from '../../model/labels.js';
import { localMountsOf } from '../../model/local-mounts.js';
import { copyOn, counts, localVolume, newestCopies } from '../../model/local-volumes.js';
import { takesNewTasks } from '../../model/nodes.js';
import { mayRestart } from '../../model/restarts.js';
import { isGlobal, isLost, isWanted, occupiesNode } from '../../model/tasks.js';
import type { View } from '../../model/view.js';
import { hostOf, mountsVolume, userName } from '../../model/volume-homes.js';
import { Demand, type Surroundings } from '../scheduler/demand.js';
import { suitabilityFilters } from '../scheduler/filters.js';

export type Route = Pick<VolumeMove, 'volumes' | 'fromNodeId' | 'toNodeId'>;

/** The task that the slot would get next, as far as placing it goes. */
function nextTaskOf(view: View, { service: name, slot }: VolumeUser): [Service, Task][] {
  const service = view.byName('service', name);
  if (!service?.spec) return [];
  const { networks = [], endpoint } = view.find('task', 'service', service.id).find(isWanted) ?? {};
  const { task: spec, annotations: serviceAnnotations } = service.spec;
  return [[service, { ...Task.create(), serviceId: service.id, slot, spec, serviceAnnotations, networks, endpoint }]];
}

export function usersOn(view: View, nodeId: string, name: string): [Service, Task][] {
  const users = copyOn(localVolume(view, name), nodeId)?.users ?? [];
  return users.flatMap((user) => nextTaskOf(view, user)).filter(([, task]) => mountsVolume(task, [name]));
}

/** The volume, and all on that node that share a task with it. */
export function companionsOf(view: View, name: string, nodeId: string): string[] {
  const names = new Set([name]);
  for (const each of names) {
    for (const mount of usersOn(view, nodeId, each).flatMap(([, task]) => localMountsOf(task))) {
      const volume = localVolume(view, mount.name);
      const copy = copyOn(volume, nodeId);
      if (copy && counts(copy) && !volume?.external) names.add(mount.name);
    }
  }
  return [...names];
}

export function whyNoVolumesOn(node: Node | undefined): string | undefined {
  const executor = node && capabilitiesOf(node)?.executor;
  if (executor === 'docker') return undefined;
  return `${node?.description?.hostname} ${executor ? 'runs no Docker Engine' : 'runs stock Docker, and this needs swarmd'}`;
}

/** What concerns the source alone. */
export function whyNotFrom(view: View, { volumes, fromNodeId }: Omit<Route, 'toNodeId'>): string | undefined {
  for (const name of volumes) {
    const copy = copyOn(localVolume(view, name), fromNodeId);
    if (!copy || !counts(copy)) return `the copy of ${name} on ${hostOf(view, fromNodeId)} is no longer the newest`;
    if (copy.missing) return missingText(name, hostOf(view, fromNodeId));
    const global = usersOn(view, fromNodeId, name).find(([{ spec }]) => isGlobal(spec));
    if (global) return `the global service ${global[0].spec?.annotations?.name} uses ${name} there`;
  }
  const fixed = view
    .find('task', 'node', fromNodeId)
    .find((task) => isWanted(task) && occupiesNode(task) && mountsVolume(task, volumes) && !mayRestart([task], task));
  if (fixed) return `task ${taskName(fixed)} would have to stop, and its restart policy allows no other`;
  return whyNoVolumesOn(view.get('node', fromNodeId));
}

/** It holds for as long as the move lasts. A move writes over nothing that exists only there. */
export function whyNotBetween(view: View, route: Route): string | undefined {
  const node = view.get('node', route.toNodeId);
  const host = hostOf(view, route.toNodeId);
  for (const name of route.volumes) {
    const copy = copyOn(localVolume(view, name), route.toNodeId);
    if (copy && counts(copy)) {
      return `${host} has a copy of ${name} that counts${copy.users[0] ? `, for ${userName(copy.users[0])}` : ''}`;
    }
    // A moved copy may be all that is left of another slot's data.
    const others = newestCopies(localVolume(view, name)).filter(({ nodeId }) => nodeId !== route.fromNodeId);
    const mayBeLast = copy?.state === State.MOVED && others.some(({ nodeId }) => isLost(view.get('node', nodeId)));
    if (copy?.state === State.LEFT_BEHIND || mayBeLast) {
      return `the copy of ${name} on ${host} may hold data that no other has: first run swarmctl volume prune ${name} --on ${host}`;
    }
  }
  if (node?.spec?.availability) return `${host} takes no new tasks`;
  return whyNotFrom(view, route) ?? whyNoVolumesOn(node);
}

/** Also asks whether the tasks could start there. */
export function whyNotTo(surroundings: Surroundings, route: Route): string | undefined {
  const { view, totals } = surroundings;
  const usage = totals.nodes.get(route.toNodeId);
  const host = hostOf(view, route.toNodeId);
  if (!usage || !takesNewTasks(usage.node)) return `${host} takes no new tasks`;
  const obstacle = whyNotBetween(view, route);
  if (obstacle) return obstacle;
  for (const [{ spec }, task] of route.volumes.flatMap((name) => usersOn(view, route.fromNodeId, name))) {
    // The service that it must be with may be moving too.
    const detail = policyOf(spec?.annotations).affinity
      ? suitabilityFilters(task).flatMap((filter) => filter.refuse(usage) ?? [])[0]
      : new Demand(surroundings, task, { ignoresData: true }).refusal(usage)?.detail;
    if (detail !== undefined) return `${spec?.annotations?.name} cannot run on ${host}: ${detail}`;
  }
  return undefined;
}
