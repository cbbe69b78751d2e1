// All that a task asks of the cluster, and the words for why it cannot have it.

import type { Task } from '../../api/swarmkit.js';
import { unmetDependencies } from '../../model/start-order.js';
import { recordOf } from '../../model/task-record.js';
import type { View } from '../../model/view.js';
import type { ClusterUsage } from './cluster-usage.js';
import { capacityFilters, type Filter, suitabilityFilters } from './filters.js';
import { dataNeedsOf } from './local-volumes.js';
import { sideFilter, sidesOf } from './network-sides.js';
import type { NodeUsage } from './node-usage.js';
import { affinitiesOf, affinityFilter } from './relations.js';
import { volumeFilter } from './volumes.js';

const MAX_DETAILS = 3;

export interface Surroundings {
  readonly view: View;
  readonly totals: ClusterUsage;
  stockMayLead(): boolean;
}

export interface Refusal {
  readonly filter: Filter;
  readonly detail: string;
}

/** Start order is for starting: a task that replaces one that was already let through does not wait again. */
export function followsStartOrder(task: Task): boolean {
  const { cause, cleared } = recordOf(task);
  return !cleared && cause !== 'restart' && cause !== 'move' && cause !== 'rebalance';
}

/** It holds for the tasks of one group, until something other than the placing of those tasks changes. */
export class Demand {
  /** What the task waits for before any node is considered. */
  readonly waitsFor: string | undefined;
  /** The inputs that belong to no one node. While it stays the same, only a node that changed can answer anew. */
  readonly signature: string;
  /** Whether any of its overlays has taken a side. */
  readonly hasSide: boolean;
  /** Nodes that hold the task's data. */
  readonly preferred: readonly string[];
  readonly #filters: Filter[];

  constructor({ view, totals, stockMayLead }: Surroundings, task: Task, { ignoresData = false } = {}) {
    const service = view.get('service', task.serviceId);
    const sides = task.networks.length > 0 ? sidesOf(view, totals, task, stockMayLead()) : [];
    const affinities = service && affinitiesOf(view, totals, service);
    const volumes = volumeFilter(view, task);
    const data = ignoresData ? undefined : dataNeedsOf(view, task);
    const unmet = service && followsStartOrder(task) ? unmetDependencies(view, service, totals.counts) : undefined;
    this.waitsFor = unmet ?? data?.waitsFor;
    this.preferred = data?.preferred ?? [];
    this.signature = JSON.stringify([
      this.waitsFor,
      sides,
      affinities,
      volumes && totals.volumeChanges,
      data?.signature,
    ]);
    this.hasSide = sides.length > 0;
    const relational = [
      this.hasSide ? sideFilter(sides) : undefined,
      affinities && affinityFilter(affinities),
      volumes,
      data?.filter,
    ];
    this.#filters = [
      ...suitabilityFilters(task),
      ...relational.flatMap((each) => each ?? []),
      ...capacityFilters(task),
    ];
  }

  /** Whether a change to another task or service can alter the answers. */
  get isDynamic(): boolean {
    return this.waitsFor !== undefined || this.#filters.some(({ dynamic }) => dynamic);
  }

  add(filter: Filter): void {
    this.#filters.push(filter);
  }

  refusal(usage: NodeUsage): Refusal | undefined {
    for (const filter of this.#filters) {
      const detail = filter.refuse(usage);
      if (detail !== undefined) return { filter, detail };
    }
    return undefined;
  }

  /** Counts the nodes for each cause, the most common first. */
  explain(nodes: Iterable<NodeUsage>): string {
    const causes = new Map<Filter, string[]>();
    for (const usage of nodes) {
      const refusal = this.refusal(usage);
      if (refusal && !causes.get(refusal.filter)?.push(refusal.detail)) causes.set(refusal.filter, [refusal.detail]);
    }
    const parts = [...causes]
      .sort(([a, ofA], [b, ofB]) => ofB.length - ofA.length || this.#filters.indexOf(a) - this.#filters.indexOf(b))
      .map(([filter, details]) => describe(filter, details));
    return `no suitable node (${parts.join('; ') || 'the cluster has no such node'})`;
  }
}

function describe(filter: Filter, details: readonly string[]): string {
  const counts = new Map<string, number>();
  for (const detail of details.toSorted()) counts.set(detail, (counts.get(detail) ?? 0) + 1);
  const named = [...counts].map(([detail, count]) => (counts.size > 1 ? `${detail} (${count})` : detail));
  const shown = named.length > MAX_DETAILS ? [...named.slice(0, MAX_DETAILS), 'and more'] : named;
  return `${filter.headline(details.length === 1 ? '1 node' : `${details.length} nodes`)}: ${shown.join(', ')}`;
}
