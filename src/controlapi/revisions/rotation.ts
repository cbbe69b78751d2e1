// A new value gets a new ID, so that it reaches tasks by an ordinary update, which can pause and roll back.
// The steps may land in different log entries. Running the rotation again finishes one that was cut short.
import { notFound } from '../../api/errors.js';
import { versionOf } from '../../api/objects.js';
import type { RotateRequest, RotateResponse } from '../../api/starling.js';
import type { ServiceSpec } from '../../api/swarmkit.js';
import { hasEnded } from '../../api/tasks.js';
import { newId } from '../../runtime/random.js';
import type { Term } from '../../store/term.js';
import type { Transaction, View } from '../../store/view.js';
import { ensure, required, shown } from '../checks.js';
import type { FileKind } from '../references.js';
import { checkFileSpec, removeIfUnused } from '../secrets.js';
import { asReplaced, type File, isReplaced, publicNameOf, replacedValuesOf, sameBytes, successorOf } from './marks.js';

/** Two values up to this size share a transaction. */
const MAX_SWAP_BYTES = 900 * 1024;

export async function rotate(term: Term, kind: FileKind, { name, data }: RotateRequest): Promise<RotateResponse> {
  const { head } = term;
  required(name, `${kind} name`);
  let swap: Swap | undefined;
  while (!swap) swap = await head.transact((tx) => swapValue(term, tx, kind, name, data));
  const { current, changed } = swap;

  const replaced = replacedValuesOf(head, kind, publicNameOf(current));
  const oldIds = new Set(replaced.map(({ id }) => id));
  const serviceIds = [...new Set(replaced.flatMap(({ id }) => head.find('service', kind, id).map((user) => user.id)))];
  // Judged before the services move, so that each keeps the value that its rollback needs.
  const spare = changed ? replaced.filter((file) => file.id !== swap.replacedId && !isInUse(head, kind, file)) : [];
  for (const serviceId of serviceIds) {
    while (!(await head.transact((tx) => repoint(tx, serviceId, oldIds, current.id))));
  }
  await Promise.all(spare.map(({ id }) => head.transact((tx) => removeIfUnused(tx, kind, id))));
  return { id: current.id, changed, serviceIds };
}

interface Swap {
  readonly current: File;
  readonly changed: boolean;
  readonly replacedId?: string;
}

/** Undefined if it takes another transaction. */
function swapValue({ runtime }: Term, tx: Transaction, kind: FileKind, name: string, data: Buffer): Swap | undefined {
  const latest =
    tx.byName(kind, name) ?? replacedValuesOf(tx, kind, name).sort((a, b) => versionOf(b) - versionOf(a))[0];
  if (!latest?.spec || (isReplaced(latest) && tx.byName(kind, name)))
    throw notFound(`${kind} ${shown(name)} not found`);
  ensure(
    !('driver' in latest.spec && latest.spec.driver),
    `secret ${name} gets its value from a driver: change it there`,
  );
  checkFileSpec(kind, { ...latest.spec, annotations: { name, labels: {}, indices: [] }, data });
  if (!isReplaced(latest)) {
    if (sameBytes(data, latest.spec.data)) return { current: latest, changed: false };
    tx.update(kind, asReplaced(latest));
    if (data.length + latest.spec.data.length > MAX_SWAP_BYTES) return undefined;
  }
  const current = tx.create(kind, successorOf(latest, newId(runtime.random), data));
  return { current, changed: true, replacedId: latest.id };
}

function isInUse(view: View, kind: FileKind, { id }: File): boolean {
  return view.find('service', kind, id).length > 0 || view.find('task', kind, id).some((task) => !hasEnded(task));
}

/** Returns false if it must wait for the next entry, since a spec changes at most once in each. */
function repoint(tx: Transaction, serviceId: string, oldIds: ReadonlySet<string>, id: string): boolean {
  const service = tx.get('service', serviceId);
  if (!service?.spec) return true;
  if (versionOf(service) === tx.index) return false;
  // A job keeps its status: the value is for its next run, and is no reason for one.
  tx.update('service', {
    ...service,
    spec: withIds(service.spec, (old) => (oldIds.has(old) ? id : old)),
    specVersion: { index: versionOf(service) },
    previousSpec: service.spec,
    previousSpecVersion: service.specVersion,
    updateStatus: undefined,
  });
  return true;
}

function withIds(spec: ServiceSpec, map: (id: string) => string): ServiceSpec {
  const { task } = spec;
  if (!task?.container) return spec;
  const { secrets, configs, privileges } = task.container;
  const credentials = privileges?.credentialSpec;
  const container = {
    ...task.container,
    secrets: secrets.map((reference) => ({ ...reference, secretId: map(reference.secretId) })),
    configs: configs.map((reference) => ({ ...reference, configId: map(reference.configId) })),
    privileges:
      privileges && credentials?.config
        ? { ...privileges, credentialSpec: { config: map(credentials.config) } }
        : privileges,
  };
  const resourceReferences = task.resourceReferences.map((each) => ({ ...each, resourceId: map(each.resourceId) }));
  return { ...spec, task: { ...task, container, resourceReferences } };
}
