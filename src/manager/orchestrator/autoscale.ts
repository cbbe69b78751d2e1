// Scales services by the usage that agents report. Only the scale is stored: a new leader measures afresh, which at
// worst delays a scale-down.
import { type Binding, bind } from '../../api/calls.js';
import { nameOf } from '../../api/objects.js';
import { type TaskUsage, UsageDefinition } from '../../api/starling.js';
import type { Service } from '../../api/swarmkit.js';
import { policyOf } from '../../model/labels.js';
import { isRollingOut } from '../../model/rollout.js';
import { isServing } from '../../model/tasks.js';
import type { Term } from '../../store/term.js';
import { isAutoscaled, usageWanted } from './usage-wanted.js';

const SAMPLE_LIFE_MS = 30_000;
/** Usage must stay low for this long before the service shrinks. */
const CALM_MS = 60_000;
/** Usage within this much above the target adds no replica. */
const TOLERANCE = 0.1;

interface Sample extends TaskUsage {
  readonly at: number;
}

interface Watched {
  readonly samples: Map<string, Sample>;
  /** Running totals of `samples`. */
  nanoCpus: number;
  memoryBytes: number;
  /** The first and the last report at this scale. */
  readonly since: number;
  reportedAt: number;
  /** Since when fewer replicas would have done, and the most that was needed in that time. */
  calm?: { readonly since: number; readonly peak: number };
}

export function usageService(term: Term): Binding {
  const autoscaler = new Autoscaler(term);
  const wanted = usageWanted(term);
  return bind(UsageDefinition, {
    listenUsageWanted: (_, { signal }) => wanted(signal),
    async reportUsage({ tasks }, { caller }) {
      await autoscaler.report(caller.identity?.nodeId, tasks);
      return {};
    },
  });
}

/** How many replicas the load would fill to the target. A replica with no sample counts as `unmeasured` of one. */
function demandOf({ spec }: Service, watched: Watched, unmeasured: 0 | 1): number {
  const { autoscaleCpu, autoscaleMemory } = policyOf(spec?.annotations);
  const reserved = spec?.task?.resources?.reservations;
  const share = (used: number, reservation = 0, percent = 0): number =>
    reservation * percent > 0 ? (100 * used) / (reservation * percent) : 0;
  const measured = Math.max(
    share(watched.nanoCpus, reserved?.nanoCpus, autoscaleCpu),
    share(watched.memoryBytes, reserved?.memoryBytes, autoscaleMemory),
  );
  return measured + unmeasured * Math.max(0, (spec?.replicated?.replicas ?? 0) - watched.samples.size);
}

class Autoscaler {
  /** By service ID, least recently reported first. */
  readonly #watched = new Map<string, Watched>();

  constructor(private readonly term: Term) {}

  async report(nodeId: string | undefined, reports: readonly TaskUsage[]): Promise<void> {
    const { head, runtime } = this.term;
    const now = runtime.clock.monotonic();
    for (const [id, { reportedAt }] of this.#watched) {
      if (now - reportedAt < SAMPLE_LIFE_MS) break;
      this.#watched.delete(id);
    }
    const reported = new Map<Service, Watched>();
    for (const usage of reports) {
      const task = head.get('task', usage.taskId);
      const service = head.get('service', task?.serviceId ?? '');
      if (!task || !service || task.nodeId !== nodeId || !isServing(head, task) || !isAutoscaled(service)) continue;
      const watched = this.#watched.get(service.id) ?? {
        samples: new Map(),
        nanoCpus: 0,
        memoryBytes: 0,
        since: now,
        reportedAt: now,
      };
      watched.reportedAt = now;
      this.#watched.delete(service.id);
      this.#watched.set(service.id, watched);
      setSample(watched, task.id, { ...usage, at: now });
      reported.set(service, watched);
    }
    await Promise.all([...reported].map(([service, watched]) => this.#scale(service, watched, now)));
  }

  async #scale(service: Service, watched: Watched, now: number): Promise<void> {
    const { head, runtime } = this.term;
    const from = service.spec?.replicated?.replicas ?? 0;
    for (const [id, { at }] of watched.samples) {
      if (now - at < SAMPLE_LIFE_MS) break;
      setSample(watched, id, undefined);
    }
    if (watched.samples.size > from || decide(service, { ...watched }, now) !== from) {
      // A replaced task's last sample would count its load twice. Only a decision is worth the look at each.
      for (const id of watched.samples.keys()) {
        const task = head.get('task', id);
        if (!task || !isServing(head, task)) setSample(watched, id, undefined);
      }
    }
    const replicas = decide(service, watched, now);
    if (replicas === from) return;
    // The samples describe the load as the old replicas shared it.
    this.#watched.delete(service.id);
    await head.transact((tx) => {
      const current = tx.get('service', service.id);
      if (!current?.spec || current.spec !== service.spec) return;
      // The spec's version stays, so that a rollback still undoes the user's last change.
      tx.update('service', {
        ...current,
        spec: { ...current.spec, replicated: { ...current.spec.replicated, replicas } },
      });
    });
    runtime.log.info({ service: nameOf(service), from, to: replicas }, 'autoscaled a service');
  }
}

/** Keeps the samples oldest first. */
function setSample(watched: Watched, id: string, sample: Sample | undefined): void {
  const old = watched.samples.get(id);
  watched.samples.delete(id);
  if (sample) watched.samples.set(id, sample);
  watched.nanoCpus += (sample?.nanoCpus ?? 0) - (old?.nanoCpus ?? 0);
  watched.memoryBytes += (sample?.memoryBytes ?? 0) - (old?.memoryBytes ?? 0);
}

/** The scale to have now. It also keeps `watched.calm`. What is not measured argues against a change. */
function decide(service: Service, watched: Watched, now: number): number {
  const { autoscaleMin = 1, autoscaleMax = 1 } = policyOf(service.spec?.annotations);
  const replicas = service.spec?.replicated?.replicas ?? 0;
  const bounded = (count: number): number => Math.min(Math.max(Math.ceil(count), autoscaleMin), autoscaleMax);
  const needed = bounded(demandOf(service, watched, 1));
  if (needed >= replicas || isRollingOut(service)) {
    watched.calm = undefined;
    const load = demandOf(service, watched, 0);
    return bounded(load > replicas * (1 + TOLERANCE) ? Math.min(load, Math.max(2 * replicas, replicas + 4)) : replicas);
  }
  // While replicas have yet to report, `needed` is too high to stand as the peak.
  if (watched.samples.size < replicas && now - watched.since < SAMPLE_LIFE_MS) return replicas;
  watched.calm = { since: watched.calm?.since ?? now, peak: Math.max(watched.calm?.peak ?? 0, needed) };
  return now - watched.calm.since >= CALM_MS ? Math.max(watched.calm.peak, Math.ceil(replicas / 2)) : replicas;
}
