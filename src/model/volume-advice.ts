// What to tell someone before a task can lose sight of its data.
import {
  type ClusterSpec,
  Mount_Type,
  UpdateConfig_UpdateOrder as Order,
  type ServiceSpec,
  type Task,
} from '../api/swarmkit.js';
import { listed, plural } from './checks.js';
import { policyOf } from './labels.js';
import { isLocalMount, localMountsOf, STICKY_LABEL } from './local-mounts.js';
import { isGlobal } from './tasks.js';

const volumes = (names: readonly string[]): string => `${plural('volume', names.length)} ${listed(names)}`;

const chosen = (spec: ServiceSpec | undefined, cluster: ClusterSpec | undefined): string | undefined =>
  policyOf(spec?.annotations).volumes ?? policyOf(cluster?.annotations).volumes;

/** A constraint that names one node keeps the task with its data as well as the label does. */
const staysPut = ({ task }: ServiceSpec): boolean =>
  task?.placement?.constraints.some((text) => /^\s*node\.(id|hostname)\s*==/i.test(text)) ?? false;

export function mayNeedAdvice(spec: ServiceSpec): boolean {
  return policyOf(spec.annotations).volumes === 'sticky' || (spec.task?.container?.mounts.some(isLocalMount) ?? false);
}

export function deployAdvice(spec: ServiceSpec, cluster: ClusterSpec | undefined): string[] {
  return isGlobal(spec) ? [] : [...placeAdvice(spec, cluster), ...orderAdvice(spec, cluster)];
}

const writtenBy = ({ task }: ServiceSpec): string[] =>
  (task?.container?.mounts ?? []).filter((mount) => isLocalMount(mount) && !mount.readonly).map(({ source }) => source);

function orderAdvice(spec: ServiceSpec, cluster: ClusterSpec | undefined): string[] {
  const [written, policy] = [writtenBy(spec), chosen(spec, cluster)];
  if (written.length === 0 || ![spec.update?.order, spec.rollback?.order].includes(Order.START_FIRST)) return [];
  if (policy === 'sticky') {
    return [`order start-first has no effect: a task stops before the next one writes its sticky ${volumes(written)}`];
  }
  return policy ? [] : [`with order start-first, two tasks write the local ${volumes(written)} at once`];
}

function placeAdvice(spec: ServiceSpec, cluster: ClusterSpec | undefined): string[] {
  const mounts = spec.task?.container?.mounts ?? [];
  if (policyOf(spec.annotations).volumes === 'sticky') {
    const others = mounts.filter((mount) => mount.type === Mount_Type.VOLUME && mount.source && !isLocalMount(mount));
    if (others.length > 0) {
      const why = 'only a named volume of the local driver that has no device, and one name on all nodes, can be held';
      return [`label ${STICKY_LABEL} does not cover ${volumes(others.map(({ source }) => source))}: ${why}`];
    }
    return mounts.some(isLocalMount) ? [] : [`label ${STICKY_LABEL} has no effect without a named volume`];
  }
  const written = writtenBy(spec);
  if (written.length === 0 || chosen(spec, cluster) || staysPut(spec)) return [];
  return [
    `a task that changes nodes starts without the data in its local ${volumes(written)}. The label ${STICKY_LABEL} keeps the two together`,
  ];
}

/** For a task on a node that is being drained. `external` are the names that stand for storage elsewhere. */
export function drainAdvice(
  task: Task,
  spec: ServiceSpec | undefined,
  cluster: ClusterSpec | undefined,
  external: ReadonlySet<string>,
): { readonly text: string; readonly moves: boolean } | undefined {
  const policy = chosen(spec, cluster);
  const moves = policy === 'sticky';
  const names = localMountsOf(task).flatMap(({ name, readonly }) =>
    external.has(name) || (readonly && !moves) ? [] : name,
  );
  if (!spec || names.length === 0 || isGlobal(spec) || policy === 'disposable') return undefined;
  const slot = `${spec.annotations?.name}.${task.slot}`;
  if (moves) return { moves, text: `${slot} runs on while its data is copied, and then moves with ${volumes(names)}` };
  return {
    moves,
    text: `${slot} leaves ${volumes(names)} behind, and starts elsewhere without that data. With the label ${STICKY_LABEL} a drain moves it`,
  };
}
