// A service's revisions. Only specs that were replaced are stored, so a service that never changes costs nothing.

import { equal } from '../../api/equal.js';
import { notFound } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import { type ServiceRevision, StoredRevision } from '../../api/starling.js';
import { Annotations, type Resource, type Service, type ServiceSpec, type Timestamp } from '../../api/swarmkit.js';
import { encode } from '../../api/wire.js';
import { autoscales } from '../../model/labels.js';
import { MAX_OLD_REVISIONS } from '../../model/limits.js';
import type { View } from '../../model/view.js';
import { newId } from '../../runtime/random.js';
import type { Term } from '../../store/term.js';
import type { Change, Stage } from '../../store/view.js';

const KIND = 'starling.revision';
const FORMAT = 1;

/** The resources of one service are a ring, so the newest revision takes the place of the oldest. */
const slotName = (serviceId: string, number: number): string => `${KIND}.${serviceId}.${number % MAX_OLD_REVISIONS}`;

function resourcesOf(view: View, serviceId: string): Resource[] {
  return Array.from(
    { length: MAX_OLD_REVISIONS },
    (_, slot) => view.byName('resource', slotName(serviceId, slot)) ?? [],
  ).flat();
}

const decoded = new WeakMap<Resource, StoredRevision | undefined>();

/** Undefined for a format that this release cannot read. */
export function decodeRevision(resource: Resource): StoredRevision | undefined {
  if (!decoded.has(resource)) {
    try {
      const stored = StoredRevision.decode(resource.payload?.value ?? Buffer.alloc(0));
      decoded.set(resource, stored.format === FORMAT ? stored : undefined);
    } catch {
      decoded.set(resource, undefined);
    }
  }
  return decoded.get(resource);
}

/** What the autoscaler does is no revision. */
function isSameRevision(a: ServiceSpec | undefined, b: ServiceSpec | undefined): boolean {
  const unscaled = (spec: ServiceSpec | undefined): ServiceSpec | undefined =>
    spec && autoscales(spec) ? { ...spec, replicated: undefined } : spec;
  return equal(unscaled(a), unscaled(b));
}

/** Oldest first, up to the current spec. `unstored` counts those at the end that no resource holds. */
function revisionsWithin(view: View, service: Service): { revisions: ServiceRevision[]; unstored: number } {
  const stored = resourcesOf(view, service.id)
    .flatMap((resource) => decodeRevision(resource) ?? [])
    .sort((a, b) => (a.revision?.number ?? 0) - (b.revision?.number ?? 0));
  const revisions = stored.flatMap(({ revision }) => revision ?? []);
  let createdAt = stored.at(-1)?.replacedAt ?? service.meta?.createdAt;
  const append = (spec: ServiceSpec | undefined): void => {
    revisions.push({ number: (revisions.at(-1)?.number ?? 0) + 1, spec, createdAt });
    createdAt = undefined;
  };
  // The previous spec is missing if a stock leader replaced it, or one of ours that then fell.
  const { spec, previousSpec } = service;
  if (previousSpec && !isSameRevision(previousSpec, spec) && !isSameRevision(previousSpec, revisions.at(-1)?.spec)) {
    append(previousSpec);
  }
  append(spec);
  return { revisions, unstored: revisions.length - stored.length };
}

export function revisionsOf(view: View, service: Service): ServiceRevision[] {
  return revisionsWithin(view, service).revisions;
}

/** Throws NotFound. */
export function revisionSpec(view: View, service: Service, number: number): ServiceSpec {
  const revisions = revisionsOf(view, service);
  const spec = revisions.find((revision) => revision.number === number)?.spec;
  if (spec) return spec;
  const kept = `${revisions[0]?.number} to ${revisions.at(-1)?.number}`;
  throw notFound(`service ${nameOf(service)} has no revision ${number}: it has ${kept}`);
}

/** Sees every change of a spec, the orchestrator's own rollbacks too. */
export class RevisionKeeper implements Stage {
  readonly name = 'revisions';
  #replaced: { readonly service: Service; readonly at: Timestamp | undefined }[] = [];
  readonly #removed = new Set<string>();

  constructor(private readonly term: Term) {
    for (const { annotations } of term.head.find('resource', 'kind', KIND)) {
      const serviceId = annotations?.name.split('.')[2] ?? '';
      if (!term.head.get('service', serviceId)) this.#removed.add(serviceId);
    }
  }

  changed({ kind, id, before, after }: Change): void {
    if (kind !== 'service' || !before) return;
    if (!after) this.#removed.add(id);
    else if (before.spec !== after.spec && !isSameRevision(before.spec, after.spec)) {
      this.#replaced.push({ service: before, at: after.meta?.updatedAt });
    }
  }

  step(): boolean {
    const { head } = this.term;
    const change = this.#replaced.shift();
    if (change) this.#store(change.service, change.at);
    const [removed] = this.#removed;
    if (removed !== undefined) {
      this.#removed.delete(removed);
      for (const { id } of resourcesOf(head, removed)) head.write((tx) => tx.remove('resource', id));
    }
    return change !== undefined || removed !== undefined;
  }

  #store(service: Service, at: Timestamp | undefined): void {
    const { head, runtime } = this.term;
    if (!head.get('service', service.id)) return;
    const { revisions, unstored } = revisionsWithin(head, service);
    const named = (name: string): { id: string; annotations: Annotations } => ({
      id: newId(runtime.random),
      annotations: Annotations.create({ name }),
    });
    for (const revision of revisions.slice(-unstored)) {
      const replacedAt = revision === revisions.at(-1) ? at : undefined;
      const value = Buffer.from(
        encode(StoredRevision, { format: FORMAT, serviceId: service.id, revision, replacedAt }),
      );
      const payload = { typeUrl: 'starling.v1.StoredRevision', value };
      const name = slotName(service.id, revision.number);
      head.write((tx) => {
        if (!tx.byName('extension', KIND))
          tx.create('extension', { ...named(KIND), description: "Services' earlier specs" });
        const oldest = tx.byName('resource', name);
        if (oldest) tx.update('resource', { ...oldest, payload });
        else tx.create('resource', { ...named(name), kind: KIND, payload });
      });
    }
  }
}
