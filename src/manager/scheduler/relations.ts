// What a service's labels say about other services: start order and affinity.

import { nameOf } from '../../api/objects.js';
import { type Service, TaskState } from '../../api/swarmkit.js';
import { policyOf, resolveService } from '../../model/labels.js';
import { isOfCurrentRun, stateOf } from '../../model/tasks.js';
import type { View } from '../../model/view.js';
import type { ClusterUsage } from './cluster-usage.js';
import type { Filter } from './filters.js';

function resolve(view: View, { spec }: Service, name: string): Service | undefined {
  return resolveService(name, spec?.annotations, (fullName) => view.byName('service', fullName));
}

/** Says what the service's new tasks must still wait for, if anything. */
export function unmetDependencies(view: View, totals: ClusterUsage, service: Service): string | undefined {
  const unmet = (policyOf(service.spec?.annotations).dependsOn ?? []).flatMap((name) => {
    const other = resolve(view, service, name);
    if (!other) return [`service ${name} to be created`];
    if (isReady(view, totals, other)) return [];
    return [other.jobStatus ? `job ${nameOf(other)} to complete` : `service ${nameOf(other)} to be healthy`];
  });
  return unmet.length > 0 ? `waiting for ${unmet.join(' and ')}` : undefined;
}

/** A task with a health check is not running until it is healthy. */
function isReady(view: View, totals: ClusterUsage, service: Service): boolean {
  const { id, spec, jobStatus } = service;
  if (spec?.replicated) return totals.running.of(id) >= Math.max(1, spec.replicated.replicas);
  if (spec?.global) return totals.running.of(id) >= Math.max(1, totals.placed.of(id));
  const completed = totals.completed.of(`${id}/${jobStatus?.jobIteration?.index ?? 0}`);
  if (spec?.replicatedJob) return completed >= spec.replicatedJob.totalCompletions;
  if (completed === 0 || totals.placed.of(id) > 0) return false;
  const ran = view
    .find('task', 'service', id)
    .filter((task) => isOfCurrentRun(service, task) && stateOf(task) >= TaskState.ASSIGNED);
  return completed >= new Set(ran.map(({ nodeId }) => nodeId)).size;
}

export interface Affinities {
  /** Service IDs by name. A service that does not exist has the ID ''. */
  readonly with: readonly (readonly [name: string, id: string])[];
  readonly without: readonly (readonly [name: string, id: string])[];
}

/** Anti-affinity holds both ways, or the other service's next task could undo it. */
export function affinitiesOf(view: View, totals: ClusterUsage, service: Service): Affinities {
  const named = (owner: Service, field: 'affinity' | 'antiAffinity'): [string, string][] =>
    (policyOf(owner.spec?.annotations)[field] ?? []).map((name) => {
      const other = resolve(view, owner, name);
      return other ? [nameOf(other), other.id] : [name, ''];
    });
  const repellers = [...totals.repelling.values()]
    .filter((other) => named(other, 'antiAffinity').some(([, id]) => id === service.id))
    .map((other): [string, string] => [nameOf(other), other.id]);
  return { with: named(service, 'affinity'), without: [...named(service, 'antiAffinity'), ...repellers] };
}

export function affinityFilter(affinities: Affinities): Filter | undefined {
  if (affinities.with.length + affinities.without.length === 0) return undefined;
  return {
    headline: (nodes) => `affinity not satisfied on ${nodes}`,
    remedy: 'change where the other service runs, or the affinity label',
    dynamic: true,
    refuse({ replicas }) {
      const absent = affinities.with.find(([, id]) => id === '' || !replicas.has(id));
      if (absent) return `has no task of ${absent[0]}`;
      const present = affinities.without.find(([, id]) => id !== '' && replicas.has(id));
      return present && `has a task of ${present[0]}`;
    },
  };
}
