import type { GenericResource } from '../../api/swarmkit.js';

/** Tells a task which generic resources are its own: `DOCKER_RESOURCE_GPU=id1,id2`. */
export function resourceVariables(resources: readonly GenericResource[]): string[] {
  const byKind = new Map<string, (string | number)[]>();
  for (const resource of resources) {
    const spec = resource.namedResourceSpec ?? resource.discreteResourceSpec;
    if (spec) byKind.set(spec.kind, [...(byKind.get(spec.kind) ?? []), spec.value]);
  }
  return [...byKind].map(([kind, values]) => `DOCKER_RESOURCE_${kind.toUpperCase()}=${values.join(',')}`);
}
