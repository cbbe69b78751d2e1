// What a service's labels say about other services: affinity.

import { nameOf } from '../../api/objects.js';
import type { Service } from '../../api/swarmkit.js';
import { policyOf } from '../../model/labels.js';
import { findNamed } from '../../model/start-order.js';
import type { View } from '../../model/view.js';
import type { ClusterUsage } from './cluster-usage.js';
import type { Filter } from './filters.js';

export interface Affinities {
  /** Service IDs by name. A service that does not exist has the ID ''. */
  readonly with: readonly (readonly [name: string, id: string])[];
  readonly without: readonly (readonly [name: string, id: string])[];
}

/** Anti-affinity holds both ways, or the other service's next task could undo it. */
export function affinitiesOf(view: View, totals: ClusterUsage, service: Service): Affinities {
  const named = (owner: Service, field: 'affinity' | 'antiAffinity'): [string, string][] =>
    (policyOf(owner.spec?.annotations)[field] ?? []).map((name) => {
      const other = findNamed(view, owner, name);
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
