import { unimplemented } from '../../api/errors.js';
import {
  type Annotations,
  type ResourceRequirements,
  type Resources,
  ResourceType,
  type RestartPolicy,
  RestartPolicy_RestartCondition,
  type TaskSpec,
} from '../../api/swarmkit.js';
import { checkDuration, checkEnum, ensure, quoted } from '../checks.js';
import { labelReader, parseConstraints } from '../constraints.js';
import { checkGenericReservations } from '../generic-resources.js';
import { checkLimit, MAX_CONSTRAINTS, MAX_PREFERENCES } from '../limits.js';
import { checkContainerTemplates } from '../template/check.js';
import { checkContainer, containerWarnings } from './container.js';
import { checkGenericRuntime, genericRuntimeWarnings } from './plugin.js';
import { ignored } from './problems.js';

const MIN_NANO_CPUS = 1e6;
const MIN_MEMORY_BYTES = 4 * 1024 * 1024;

export function checkTaskSpec(task: TaskSpec | undefined, service: Annotations | undefined): void {
  ensure(task, 'TaskSpec: missing runtime');
  if (task.resources) checkResources(task.resources);
  if (task.restart) checkRestartPolicy(task.restart);
  checkLimit('TaskSpec: Placement.Constraints', task.placement?.constraints.length ?? 0, MAX_CONSTRAINTS);
  checkLimit('TaskSpec: Placement.Preferences', task.placement?.preferences.length ?? 0, MAX_PREFERENCES);
  parseConstraints(task.placement?.constraints ?? []);
  for (const [i, { resourceType }] of task.resourceReferences.entries())
    checkEnum(`TaskSpec: ResourceReferences[${i}].ResourceType`, resourceType, ResourceType);
  checkRuntime(task, service);
}

function checkRuntime({ container, generic, attachment }: TaskSpec, service: Annotations | undefined): void {
  const runtimes = [container, generic, attachment].filter(Boolean).length;
  ensure(runtimes > 0, 'TaskSpec: missing runtime');
  ensure(runtimes === 1, 'TaskSpec: only one runtime may be set');
  if (container) checkContainer(container, checkContainerTemplates(container, service));
  else if (generic) checkGenericRuntime(generic);
  else throw unimplemented('RuntimeSpec: unimplemented runtime in service spec');
}

function checkResources({ limits, reservations, swapBytes, memorySwappiness }: ResourceRequirements): void {
  for (const amounts of [limits, reservations]) if (amounts) checkAmounts(amounts);
  checkGenericReservations(reservations?.generic ?? []);
  ensure((swapBytes ?? 0) >= -1, 'TaskSpec: Resources.SwapBytes cannot be negative, except -1 for no limit');
  ensure(
    memorySwappiness === undefined || (memorySwappiness >= -1 && memorySwappiness <= 100),
    'TaskSpec: Resources.MemorySwappiness must be between 0 and 100',
  );
}

function checkAmounts({ nanoCpus, memoryBytes }: Resources): void {
  ensure(nanoCpus === 0 || nanoCpus >= MIN_NANO_CPUS, `invalid cpu value ${cores(nanoCpus)}: Must be at least 0.001`);
  ensure(
    memoryBytes === 0 || memoryBytes >= MIN_MEMORY_BYTES,
    `invalid memory value ${memoryBytes}: Must be at least 4MiB`,
  );
}

/** As Docker prints them: small amounts with an exponent of two digits. */
function cores(nanoCpus: number): string {
  const amount = nanoCpus / 1e9;
  return Math.abs(amount) < 1e-4 ? amount.toExponential().replace('e-', 'e-0') : String(amount);
}

function checkRestartPolicy({ condition, delay, window }: RestartPolicy): void {
  checkEnum('TaskSpec: restart-condition', condition, RestartPolicy_RestartCondition);
  checkDuration('TaskSpec: restart-delay', delay);
  checkDuration('TaskSpec: restart-window', window);
}

export function* taskWarnings(task: TaskSpec, service: Annotations | undefined): Generator<string> {
  const { container, generic, placement, resources } = task;
  for (const { spread } of placement?.preferences ?? []) {
    const descriptor = spread?.spreadDescriptor ?? '';
    if (!labelReader(descriptor))
      yield ignored(`placement preference ${quoted(descriptor)} is not node.labels.NAME or engine.labels.NAME`);
  }
  if (resources?.limits?.generic.length) yield ignored('a generic resource is a limit and not a reservation');
  if (resources?.swapBytes !== undefined && !resources.limits?.memoryBytes)
    yield ignored('Resources.SwapBytes needs a memory limit');
  for (const [i, { resourceType }] of task.resourceReferences.entries())
    if (resourceType === ResourceType.TASK) yield ignored(`ResourceReferences[${i}] is not a secret or a config`);
  if (container) yield* containerWarnings(container, checkContainerTemplates(container, service));
  if (generic) yield* genericRuntimeWarnings(generic);
}
