// Which of a task's mounts are named volumes that keep their data on its node, and what its service asks for them.
import { invalidArgument } from '../api/errors.js';
import { own } from '../api/objects.js';
import { type Mount, Mount_Type, type ServiceSpec, type Task, type TaskSpec } from '../api/swarmkit.js';
import { labelFor, type Policy, policyOf } from './labels.js';
import { contextOf } from './template/expand.js';
import { fromBytes, toBytes } from './template/lexer.js';
import { render } from './template/render.js';
import { clusterOf, type View } from './view.js';

export interface LocalMount {
  /** With its templates filled in. */
  readonly name: string;
  readonly readonly: boolean;
}

/** The Engine's rule. */
const VOLUME_NAME = /^[a-zA-Z0-9][a-zA-Z0-9_.-]{1,254}$/;
/** Such a name is another on each node or for each task, so there is nothing to go back to. */
const UNSTABLE_NAME = /\{\{.*\.(Node\b|Task\.(ID|Name)\b)/s;

export const isVolumeName = (name: string): boolean => VOLUME_NAME.test(name);

/** With a `device`, the local driver mounts something else: NFS, CIFS, a folder of the host or memory. */
export function isLocalMount({ type, source, volumeOptions }: Mount): boolean {
  const { name = '', options = {} } = volumeOptions?.driverConfig ?? {};
  if (type !== Mount_Type.VOLUME || !source || UNSTABLE_NAME.test(source)) return false;
  return (name === '' || name === 'local') && own(options, 'device') === undefined;
}

export const hasLocalMounts = (spec: TaskSpec | undefined): boolean =>
  spec?.container?.mounts.some(isLocalMount) ?? false;

function expanded(source: string, task: Task): string {
  try {
    return source.includes('{{') ? fromBytes(render(toBytes(source), contextOf(task, undefined))) : source;
  } catch {
    // The agent rejects the task, and says why.
    return '';
  }
}

const NONE: readonly LocalMount[] = [];
const known = new WeakMap<Task, readonly LocalMount[]>();

/** Each volume once. */
export function localMountsOf(task: Task): readonly LocalMount[] {
  if (!hasLocalMounts(task.spec)) return NONE;
  let mounts = known.get(task);
  if (!mounts) {
    const byName = new Map<string, LocalMount>();
    for (const { source, readonly } of task.spec?.container?.mounts.filter(isLocalMount) ?? []) {
      const name = expanded(source, task);
      if (isVolumeName(name)) byName.set(name, { name, readonly: readonly && (byName.get(name)?.readonly ?? true) });
    }
    mounts = [...byName.values()];
    known.set(task, mounts);
  }
  return mounts;
}

export type VolumePolicy = NonNullable<Policy['volumes']>;

export const STICKY_LABEL = `${labelFor('volumes')}=sticky`;

/** The service's label, or else the same label on the cluster. */
export function volumePolicyOf(view: View, spec: ServiceSpec | undefined): VolumePolicy {
  return policyOf(spec?.annotations).volumes ?? policyOf(clusterOf(view)?.spec?.annotations).volumes ?? 'preferred';
}

/** The Engine ignores a new `device` or driver for a volume that exists, and the task would then be free to leave its data. */
export function checkStaysSticky(view: View, before: ServiceSpec | undefined, spec: ServiceSpec): void {
  if (volumePolicyOf(view, spec) !== 'sticky') return;
  const held = new Set(before?.task?.container?.mounts.filter(isLocalMount).map(({ source }) => source));
  const changed = spec.task?.container?.mounts.find(
    (mount) => mount.type === Mount_Type.VOLUME && held.has(mount.source) && !isLocalMount(mount),
  );
  if (!changed) return;
  throw invalidArgument(
    `volume ${changed.source} is sticky and keeps its data on a node, so it cannot get a device or another driver: give the new storage another name`,
  );
}
