// The `starling.*` labels of a service: which exist, what they mean, and which specs they are refused on.
import { closest } from 'fastest-levenshtein';
import { invalidArgument, messageOf } from '../api/errors.js';
import { own } from '../api/objects.js';
import type { Annotations, Service, ServiceSpec } from '../api/swarmkit.js';
import { readCronPattern } from './cron.js';
import * as read from './label-values.js';

const PREFIX = 'starling.';
export const STACK_LABEL = 'com.docker.stack.namespace';

/** For each field of a Policy, its label and how the value is read. Durations are milliseconds. */
const REGISTRY = {
  cron: ['starling.cron', readCronPattern],
  cronTimezone: ['starling.cron.timezone', read.timezone],
  cronOverlap: ['starling.cron.overlap', read.oneOf('skip', 'replace')],
  dependsOn: ['starling.depends-on', read.listOf(read.name)],
  autoscaleMin: ['starling.autoscale.min', read.count],
  autoscaleMax: ['starling.autoscale.max', read.count],
  autoscaleCpu: ['starling.autoscale.cpu', read.percent],
  autoscaleMemory: ['starling.autoscale.memory', read.percent],
  rebalance: ['starling.rebalance', read.flag],
  affinity: ['starling.affinity', read.listOf(read.name)],
  antiAffinity: ['starling.anti-affinity', read.listOf(read.name)],
  volumes: ['starling.volumes', read.oneOf('sticky', 'preferred', 'disposable')],
  canary: ['starling.update.canary', read.count],
  updateDeadline: ['starling.update.deadline', read.duration],
  restartMaxDelay: ['starling.restart.max-delay', read.duration],
  devices: ['starling.devices', read.listOf(read.device)],
  privileged: ['starling.privileged', read.flag],
  shmSize: ['starling.shm-size', read.size],
  runtime: ['starling.runtime', read.name],
  dockerSocket: ['starling.docker-socket', read.oneOf('readonly', 'engine')],
  publishAddress: ['starling.publish-address', read.listOf(read.cidr)],
} as const;

type Field = keyof typeof REGISTRY;
export type Policy = { readonly [F in Field]?: ReturnType<(typeof REGISTRY)[F][1]> };

const FIELDS = Object.keys(REGISTRY) as Field[];

export function labelFor(field: Field): string {
  return REGISTRY[field][0];
}

export const SERVICE_LABELS: readonly string[] = FIELDS.map(labelFor);

/** These shape the container, so changing one replaces the tasks. */
export const CONTAINER_LABELS: readonly string[] = (
  ['devices', 'privileged', 'shmSize', 'runtime', 'dockerSocket'] as const
).map(labelFor);

function readPolicy(annotations: Annotations | undefined, onInvalid: (problem: string) => void): Policy {
  const policy: Record<string, unknown> = {};
  for (const field of FIELDS) {
    const [label, reader] = REGISTRY[field];
    const text = own(annotations?.labels, label);
    try {
      if (text !== undefined) policy[field] = reader(text.trim());
    } catch (error) {
      onInvalid(`label ${label}=${JSON.stringify(text)}: ${messageOf(error)}`);
    }
  }
  return policy;
}

const policies = new WeakMap<Annotations, Policy>();
const NO_POLICY: Policy = {};

/**
 * Takes a service's `spec.annotations` or a task's `serviceAnnotations`. It leaves out an invalid value, which
 * only a stock leader can have stored.
 */
export function policyOf(annotations: Annotations | undefined): Policy {
  if (!annotations) return NO_POLICY;
  let policy = policies.get(annotations);
  if (!policy) {
    policy = readPolicy(annotations, () => {});
    policies.set(annotations, policy);
  }
  return policy;
}

/** Finds a service by its name, in any letter case. */
export type ServiceFinder = (name: string) => Pick<Service, 'id' | 'spec'> | undefined;

/** The full names that `name` can mean in a label of this service, best first. */
export function meaningsOf(name: string, annotations: Annotations | undefined): string[] {
  const stack = own(annotations?.labels, STACK_LABEL);
  return (stack ? [`${stack}_${name}`, name] : [name]).map((meaning) => meaning.toLowerCase());
}

export function resolveService<T>(
  name: string,
  annotations: Annotations | undefined,
  find: (name: string) => T | undefined,
): T | undefined {
  return meaningsOf(name, annotations)
    .map(find)
    .find((service) => service !== undefined);
}

/** Throws InvalidArgument for a `starling.*` label that is unknown, invalid or of no effect, and for a cycle. */
export function checkServiceLabels(spec: ServiceSpec, find: ServiceFinder): void {
  for (const label of Object.keys(spec.annotations?.labels ?? {})) {
    if (!label.toLowerCase().startsWith(PREFIX) || SERVICE_LABELS.includes(label)) continue;
    const nearest = closest(label.toLowerCase().slice(0, 100), SERVICE_LABELS);
    throw invalidArgument(`unknown label ${JSON.stringify(label)}: did you mean ${nearest}?`);
  }
  const misplaced = SERVICE_LABELS.find((label) => own(spec.task?.container?.labels, label) !== undefined);
  if (misplaced) {
    throw invalidArgument(`${misplaced} is a label of the service, not of its containers: put it under deploy.labels`);
  }
  const policy = readPolicy(spec.annotations, (problem) => {
    throw invalidArgument(problem);
  });
  checkCombination(spec, policy);
  checkCycles(spec, find);
}

function checkCombination(spec: ServiceSpec, policy: Policy): void {
  const need = (fields: Field[], met: unknown, what: string): void => {
    const field = fields.find((candidate) => policy[candidate] !== undefined && policy[candidate] !== false);
    if (field && !met) throw invalidArgument(`label ${labelFor(field)} needs ${what}`);
  };
  const job = spec.replicatedJob ?? spec.globalJob;
  const reserved = spec.task?.resources?.reservations;
  const autoscale: Field[] = ['autoscaleMin', 'autoscaleMax', 'autoscaleCpu', 'autoscaleMemory'];
  need(['cron'], job, 'a job: set the mode to replicated-job or global-job');
  need(['cronTimezone', 'cronOverlap'], policy.cron, labelFor('cron'));
  need([...autoscale, 'rebalance'], !job && !spec.global, 'a replicated service');
  need(autoscale, policy.autoscaleMax, labelFor('autoscaleMax'));
  need(
    autoscale,
    policy.autoscaleCpu ?? policy.autoscaleMemory,
    `${labelFor('autoscaleCpu')} or ${labelFor('autoscaleMemory')}`,
  );
  need(['autoscaleMin'], (policy.autoscaleMin ?? 1) <= (policy.autoscaleMax ?? 1), 'to be at most the maximum');
  need(['autoscaleCpu'], reserved?.nanoCpus, 'a CPU reservation, of which it is a percentage');
  need(['autoscaleMemory'], reserved?.memoryBytes, 'a memory reservation, of which it is a percentage');
  need(['canary', 'updateDeadline'], !job, 'a service: a job has no rolling update');
  need(['devices', 'privileged', 'shmSize', 'runtime'], spec.task?.container, 'a service of containers');
  const both = policy.affinity?.find((name) => policy.antiAffinity?.includes(name));
  need(['affinity'], !both, `services other than those of ${labelFor('antiAffinity')}, but both name ${both}`);
}

/** A task waits for the services that it depends on and for those that it must be placed with. */
function checkCycles(spec: ServiceSpec, find: ServiceFinder): void {
  const nameOf = ({ annotations }: ServiceSpec): string => annotations?.name ?? '';
  const specOf = (name: string): ServiceSpec | undefined =>
    name === nameOf(spec).toLowerCase() ? spec : find(name)?.spec;
  const paths = new Map([[spec, nameOf(spec)]]);
  for (const [{ annotations }, path] of paths) {
    const { dependsOn = [], affinity = [] } = policyOf(annotations);
    for (const name of [...dependsOn, ...affinity]) {
      const next = resolveService(name, annotations, specOf);
      if (next === spec) {
        const label = labelFor(dependsOn.includes(name) ? 'dependsOn' : 'affinity');
        throw invalidArgument(`label ${label} makes a cycle: ${path} -> ${nameOf(spec)}`);
      }
      if (next && !paths.has(next)) paths.set(next, `${path} -> ${nameOf(next)}`);
    }
  }
}

/** The spec to store in place of `before`'s, if any. Under autoscaling the scale is the current one, within bounds. */
export function withAutoscaledReplicas(before: Service | undefined, spec: ServiceSpec): ServiceSpec {
  const { autoscaleMin = 1, autoscaleMax } = policyOf(spec.annotations);
  if (!autoscaleMax || !spec.replicated) return spec;
  const current = (before?.spec?.replicated ?? spec.replicated).replicas;
  const replicas = Math.min(Math.max(current, autoscaleMin), autoscaleMax);
  return { ...spec, replicated: { ...spec.replicated, replicas } };
}
