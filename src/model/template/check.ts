// Refuses a bad template when it is written, rather than when a task needs it. Both throw InvalidArgument.
import { invalidArgument, messageOf } from '../../api/errors.js';
import { type Annotations, type ContainerSpec, NodeDescription, Task } from '../../api/swarmkit.js';
import { contextOf, GOLANG, mapTemplates, type Payload } from './expand.js';
import { checkFields } from './fields.js';
import type { Struct } from './functions.js';
import { Budget, compile, render } from './render.js';

const SAMPLE_ID = 'x'.repeat(25);

function sampleContext(serviceAnnotations: Annotations | undefined): Struct {
  const task = Task.fromPartial({ id: SAMPLE_ID, serviceId: SAMPLE_ID, nodeId: SAMPLE_ID, slot: 1 });
  const node = NodeDescription.fromPartial({
    hostname: 'x'.repeat(64),
    platform: { architecture: 'x86_64', os: 'linux' },
  });
  return contextOf({ ...task, serviceAnnotations }, node);
}

/** Returns the spec as a sample task would get it, so that the caller can check its mounts. */
export function checkContainerTemplates(container: ContainerSpec, service: Annotations | undefined): ContainerSpec {
  let context: Struct | undefined;
  const budget = new Budget();
  return mapTemplates(container, (source) => {
    context ??= sampleContext(service);
    checkFields(compile(source, []), context);
    return render(source, context, {}, budget);
  });
}

/** For the spec of a secret or a config. */
export function checkPayloadTemplate({ data, templating }: Payload): void {
  if (!templating) return;
  if (templating.name !== GOLANG) {
    throw invalidArgument(`templating: unknown driver ${JSON.stringify(templating.name)}: expected "${GOLANG}"`);
  }
  try {
    checkFields(compile(data.toString('latin1'), ['secret', 'config', 'env']), sampleContext(undefined));
  } catch (error) {
    throw invalidArgument(`data: ${messageOf(error)}`);
  }
}
