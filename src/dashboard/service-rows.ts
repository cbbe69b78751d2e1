// Keeps each service's row until something that it was made from changes, so that all pages share one assessment.

import { equal } from '../api/equal.js';
import type { Node } from '../api/swarmkit.js';
import { assess } from '../model/assess/assess.js';
import { IGNORED_OPTIONS } from '../model/assess/ignored-options.js';
import { JOB_RUNS } from '../model/assess/job-runs.js';
import { BACKUPS } from '../model/backups.js';
import { volumeIn } from '../model/local-volumes.js';
import { FALLBACKS, ROLLOUTS } from '../model/rollout.js';
import { dependencyIds } from '../model/start-order.js';
import { isGlobal } from '../model/tasks.js';
import type { View } from '../model/view.js';
import type { Clock } from '../runtime/clock.js';
import type { Change } from '../store/view.js';
import type { ServiceRow } from './protocol.js';
import { serviceRow } from './service-row.js';

/** A yearly job's next run is further off than a timer can reach. */
const LONGEST_WAIT_MS = 3_600_000;
const RECORDS = [ROLLOUTS, FALLBACKS, JOB_RUNS, BACKUPS, IGNORED_OPTIONS];

/** What decides whether a node's tasks count, and whether it meets a constraint. */
const placementFacts = (node: Node | undefined): unknown =>
  node && {
    state: node.status?.state,
    address: node.status?.addr,
    role: node.role,
    spec: node.spec,
    description: node.description,
  };

export class ServiceRows {
  readonly #rows = new Map<string, { readonly row: ServiceRow; readonly timer: { cancel(): void } | undefined }>();
  /** Among the rows that are kept: those that any node may change, and those that other services may. */
  readonly #globals = new Set<string>();
  readonly #dependencies = new Map<string, readonly string[]>();

  constructor(
    private readonly clock: Clock,
    /** Time alone has outdated this service's row. */
    private readonly onExpiry: (id: string) => void,
  ) {}

  get(view: View, id: string): ServiceRow | undefined {
    const kept = this.#rows.get(id);
    if (kept) return kept.row;
    const service = view.get('service', id);
    if (!service) return undefined;
    const now = this.clock.now();
    const assessment = assess(view, service, now);
    const row = serviceRow(view, service, assessment, now);
    const expire = (): void => {
      this.#forget(id);
      this.onExpiry(id);
    };
    const wait = Math.min(assessment.recheckInMs, LONGEST_WAIT_MS);
    this.#rows.set(id, { row, timer: wait > 0 ? this.clock.after(wait, expire) : undefined });
    if (isGlobal(service.spec)) this.#globals.add(id);
    const dependencies = dependencyIds(view, service);
    if (dependencies.length > 0) this.#dependencies.set(id, dependencies);
    return row;
  }

  /** Forgets the rows that the changes may have outdated, and returns their IDs. */
  outdate(view: View, changes: readonly Change[]): Set<string> {
    const ids = new Set<string>();
    let [nodesChanged, namesChanged] = [false, false];
    for (const change of changes) {
      if (change.kind === 'service') {
        ids.add(change.id);
        namesChanged ||= !change.before || !change.after;
      } else if (change.kind === 'task') {
        const id = (change.after ?? change.before)?.serviceId;
        if (id) ids.add(id);
      } else if (change.kind === 'resource') {
        const resource = change.after ?? change.before;
        const id = resource && RECORDS.find(({ kind }) => kind === resource.kind)?.nameOf(resource);
        if (id) ids.add(id);
        for (const { service } of volumeIn(change, 'after')?.copies.flatMap(({ users }) => users) ?? []) {
          const user = view.byName('service', service);
          if (user) ids.add(user.id);
        }
      } else if (change.kind === 'node' && !equal(placementFacts(change.before), placementFacts(change.after))) {
        nodesChanged = true;
        for (const { serviceId } of view.find('task', 'node', change.id)) if (serviceId) ids.add(serviceId);
      }
    }
    if (nodesChanged) for (const id of this.#globals) ids.add(id);
    const dependents = [...this.#dependencies].filter(([, others]) => namesChanged || others.some((id) => ids.has(id)));
    for (const [id] of dependents) ids.add(id);
    for (const id of ids) this.#forget(id);
    return ids;
  }

  clear(): void {
    for (const id of this.#rows.keys()) this.#forget(id);
  }

  #forget(id: string): void {
    this.#rows.get(id)?.timer?.cancel();
    this.#rows.delete(id);
    this.#globals.delete(id);
    this.#dependencies.delete(id);
  }
}
