// Reaches into a spec that is being built.
import { ContainerSpec, ServiceSpec, TaskSpec } from '../../api/swarmkit.js';
import { encode } from '../../api/wire.js';
import { inputError } from './errors.js';

export function taskOf(spec: ServiceSpec): TaskSpec {
  spec.task ??= TaskSpec.create();
  return spec.task;
}

export function containerOf(spec: ServiceSpec): ContainerSpec {
  const task = taskOf(spec);
  if (task.generic) throw inputError(`a service of the ${task.generic.kind} runtime has no container to set up`);
  task.container ??= ContainerSpec.create();
  return task.container;
}

/** A copy that may be changed, with the fields that we do not know. */
export const copyOf = (spec: ServiceSpec | undefined): ServiceSpec =>
  ServiceSpec.decode(encode(ServiceSpec, spec ?? ServiceSpec.create()));
