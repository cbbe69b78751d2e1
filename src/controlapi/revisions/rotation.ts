// A new value gets a new ID, so that it reaches tasks by an ordinary update, which can pause and roll back.
// The steps may land in different log entries. Running the rotation again finishes one that was cut short.

import { notFound } from '../../api/errors.js';
import { versionOf } from '../../api/objects.js';
import type { RotateRequest, RotateResponse } from '../../api/starling.js';
import type { ServiceSpec } from '../../api/swarmkit.js';
import { ensure, required, shown } from '../../model/checks.js';
import { checkFileSpec } from '../../model/file-spec.js';
import { type FileKind, filesOf } from '../../model/references.js';
import { fallbackOf, rolloutOf, saveTransition } from '../../model/rollout.js';
import {
  asReplaced,
  type File,
  isReplaced,
  publicNameOf,
  replacedValuesOf,
  sameBytes,
  successorOf,
} from '../../model/rotation-marks.js';
import { hasEnded } from '../../model/tasks.js';
import { updateTo } from '../../model/update.js';
import type { View } from '../../model/view.js';
import { newId } from '../../runtime/random.js';
import type { Term } from '../../store/term.js';
import type { Transaction } from '../../store/view.js';
import { read } from '../reads.js';
import { removeIfUnused } from '../secrets.js';

/** Two values up to this size share a transaction. */
const MAX_SWAP_BYTES = 900 * 1024;

export async function rotate(
  term: Term,
  kind: FileKind,
  { name, data, dryRun }: RotateRequest,
): Promise<RotateResponse> {
  const { head } = term;
  required(name, `${kind} name`);
  if (dryRun) return preview(await read(term), kind, name, data);
  let swap: Swap | undefined;
  while (!swap) swap = await head.transact((tx) => swapValue(term, tx, kind, name, data));
  const { current, changed } = swap;

  const replaced = replacedValuesOf(head, kind, publicNameOf(current));
  const oldIds = new Set(replaced.map(({ id }) => id));
  const serviceIds = usersOf(head, kind, replaced);
  // Judged before the services move, so that each keeps the value that its rollback needs.
  const kept = new Set([swap.replacedId, ...serviceIds.flatMap((id) => fallbackFiles(head, kind, id))]);
  const spare = changed ? replaced.filter((file) => !kept.has(file.id) && !isInUse(head, kind, file)) : [];
  for (const serviceId of serviceIds) {
    while (!(await head.transact((tx) => repoint(term, tx, serviceId, oldIds, current.id))));
  }
  const volumes = kind === 'secret' ? replaced.flatMap(({ id }) => head.find('volume', 'secret', id)) : [];
  await Promise.all(volumes.map(({ id }) => head.transact((tx) => repointVolume(tx, id, oldIds, current.id))));
  await Promise.all(spare.map(({ id }) => head.transact((tx) => removeIfUnused(tx, kind, id))));
  return { id: current.id, changed, serviceIds };
}

const dataOf = ({ spec }: File): Buffer => spec?.data ?? Buffer.alloc(0);

function usersOf(view: View, kind: FileKind, files: readonly File[]): string[] {
  return [...new Set(files.flatMap(({ id }) => view.find('service', kind, id).map((service) => service.id)))];
}

/** Gives the newest value of that name, which is a replaced one only if a rotation was cut short. */
function checkRotation(view: View, kind: FileKind, name: string, data: Buffer): File {
  const named = view.byName(kind, name);
  const latest = named ?? replacedValuesOf(view, kind, name).sort((a, b) => versionOf(b) - versionOf(a))[0];
  if (!latest?.spec || (named && isReplaced(named))) throw notFound(`${kind} ${shown(name)} not found`);
  ensure(
    !('driver' in latest.spec && latest.spec.driver),
    `secret ${name} gets its value from a driver: change it there`,
  );
  checkFileSpec(kind, { ...latest.spec, annotations: { name, labels: {}, indices: [] }, data });
  return latest;
}

function preview(view: View, kind: FileKind, name: string, data: Buffer): RotateResponse {
  const latest = checkRotation(view, kind, name, data);
  const changed = isReplaced(latest) || !sameBytes(data, dataOf(latest));
  const leaving = [...replacedValuesOf(view, kind, name), ...(changed ? [latest] : [])];
  return { id: latest.id, changed, serviceIds: usersOf(view, kind, leaving) };
}

interface Swap {
  readonly current: File;
  readonly changed: boolean;
  readonly replacedId?: string;
}

/** Undefined if it takes another transaction. */
function swapValue({ runtime }: Term, tx: Transaction, kind: FileKind, name: string, data: Buffer): Swap | undefined {
  const latest = checkRotation(tx, kind, name, data);
  if (!isReplaced(latest)) {
    if (sameBytes(data, dataOf(latest))) return { current: latest, changed: false };
    tx.update(kind, asReplaced(latest));
    if (data.length + dataOf(latest).length > MAX_SWAP_BYTES) return undefined;
  }
  const current = tx.create(kind, successorOf(latest, newId(runtime.random), data));
  return { current, changed: true, replacedId: latest.id };
}

/** The IDs that an unfinished update needs for its way back, which no task may have any more. */
function fallbackFiles(view: View, kind: FileKind, serviceId: string): string[] {
  const service = view.get('service', serviceId);
  if (!service) return [];
  const rollout = rolloutOf(view, service);
  return rollout.proven ? [] : filesOf(fallbackOf(view, service, rollout)?.spec?.task, kind).map(({ id }) => id);
}

function isInUse(view: View, kind: FileKind, { id }: File): boolean {
  return view.find('service', kind, id).length > 0 || view.find('task', kind, id).some((task) => !hasEnded(task));
}

/** Returns false if it must wait for the next entry, since a spec changes at most once in each. */
function repoint(term: Term, tx: Transaction, serviceId: string, oldIds: ReadonlySet<string>, id: string): boolean {
  const service = tx.get('service', serviceId);
  if (!service?.spec) return true;
  if (versionOf(service) === tx.index) return false;
  const spec = withIds(service.spec, (old) => (oldIds.has(old) ? id : old));
  const updated = updateTo(tx, service, { spec, specVersion: { index: versionOf(service) } }, tx.now);
  // A job keeps its status: the value is for its next run, and is no reason for one.
  saveTransition(tx, term.runtime.random, {
    ...updated,
    service: { ...updated.service, jobStatus: service.jobStatus },
  });
  return true;
}

function repointVolume(tx: Transaction, volumeId: string, oldIds: ReadonlySet<string>, id: string): void {
  const volume = tx.get('volume', volumeId);
  if (!volume?.spec) return;
  const secrets = volume.spec.secrets.map((entry) => (oldIds.has(entry.secret) ? { ...entry, secret: id } : entry));
  tx.update('volume', { ...volume, spec: { ...volume.spec, secrets } });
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
