// Resources that users define: counted ones (`licence=3`) and named ones (`gpu=UUID1,gpu=UUID2`).
import { invalidArgument } from '../api/errors.js';
import type { GenericResource } from '../api/swarmkit.js';

export function kindOf(resource: GenericResource): string {
  return (resource.namedResourceSpec ?? resource.discreteResourceSpec)?.kind ?? '';
}

/** A named resource counts as one. */
export function amountOf(resource: GenericResource): number {
  return resource.discreteResourceSpec?.value ?? 1;
}

/** Reads `kind=value` terms, given apart or joined by commas. Throws InvalidArgument. */
export function parseGenericResources(input: string | readonly string[]): GenericResource[] {
  const terms = [input].flat().flatMap((text) => text.split(','));
  const byKind = new Map<string, string[]>();
  for (const term of terms.filter((text) => text.trim() !== '')) {
    const [kind, value, ...rest] = term.split('=').map((part) => part.trim());
    if (!kind || !value || rest.length > 0) {
      throw invalidArgument(`generic resource ${JSON.stringify(term)}: expected kind=count or kind=name`);
    }
    byKind.set(kind, [...(byKind.get(kind) ?? []), value]);
  }
  return [...byKind].flatMap(([kind, values]) => resourcesOfKind(kind, values));
}

function resourcesOfKind(kind: string, values: readonly string[]): GenericResource[] {
  const refuse = (why: string): Error => invalidArgument(`generic resource ${kind}: ${why}`);
  if (!values.some((value) => /^[+-]?\d+$/.test(value))) {
    if (new Set(values).size < values.length) throw refuse('a name is given twice');
    return values.map((value) => ({ namedResourceSpec: { kind, value } }));
  }
  if (values.length > 1) throw refuse('give either one count or a list of names');
  const value = Number(values[0]);
  if (value < 0 || !Number.isSafeInteger(value)) throw refuse(`${values[0]} is not a count`);
  return [{ discreteResourceSpec: { kind, value } }];
}

/** A task asks for a count of each kind, and the scheduler picks the names. Throws InvalidArgument. */
export function checkGenericReservations(wanted: readonly GenericResource[]): void {
  for (const resource of wanted) {
    if (!resource.discreteResourceSpec || amountOf(resource) < 0) {
      throw invalidArgument(`generic resource ${kindOf(resource)}: a task reserves a count, such as gpu=1`);
    }
  }
}

/** The variables that tell a container what it was given, such as `DOCKER_RESOURCE_GPU=UUID1,UUID2`. */
export function genericResourceEnv(assigned: readonly GenericResource[]): string[] {
  const byKind = new Map<string, (string | number)[]>();
  for (const resource of assigned) {
    const kind = kindOf(resource).toUpperCase();
    byKind.set(kind, [...(byKind.get(kind) ?? []), resource.namedResourceSpec?.value ?? amountOf(resource)]);
  }
  return [...byKind].map(([kind, values]) => `DOCKER_RESOURCE_${kind}=${values.join(',')}`);
}
