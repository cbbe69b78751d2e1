// The filters of the List calls. The values of one filter are alternatives, except that every label must match.
import { type Kind, labelsOf, nameOf, type Objects, own, type StoredObject } from '../api/objects.js';
import type { TaskSpec } from '../api/swarmkit.js';
import type { View } from '../model/view.js';

export type Labels = Readonly<Record<string, string>>;

export interface Filters {
  readonly names: readonly string[];
  readonly namePrefixes: readonly string[];
  readonly idPrefixes: readonly string[];
  readonly labels: Labels;
}

/** Absent where the filter is empty, and so lets everything through. */
export type Test<T> = ((object: T) => boolean) | undefined;

export function oneOf<T, V>(values: readonly V[], pick: (object: T) => V): Test<T> {
  if (values.length === 0) return undefined;
  const wanted = new Set(values);
  return (object) => wanted.has(pick(object));
}

/** Costs no more for a million prefixes than for a few. */
export function startsWithOneOf<T>(prefixes: readonly string[], pick: (object: T) => string): Test<T> {
  if (prefixes.length === 0) return undefined;
  const wanted = new Set(prefixes);
  const lengths = [...new Set(prefixes.map(({ length }) => length))];
  return (object) => {
    const text = pick(object);
    return lengths.some((length) => length <= text.length && wanted.has(text.slice(0, length)));
  };
}

/** An empty value asks only that the label exists. */
export function hasLabels<T>(labels: Labels, pick: (object: T) => Labels | undefined): Test<T> {
  const wanted = Object.entries(labels);
  if (wanted.length === 0) return undefined;
  return (object) =>
    wanted.every(([key, value]) => {
      const actual = own(pick(object), key);
      return actual !== undefined && (value === '' || value === actual);
    });
}

export function commonTests<T extends StoredObject>(
  filters: Filters,
  name: (object: T) => string = nameOf,
  labels: (object: T) => Labels | undefined = labelsOf,
): Test<T>[] {
  return [
    startsWithOneOf(filters.idPrefixes, ({ id }) => id),
    oneOf(filters.names, name),
    startsWithOneOf(filters.namePrefixes, name),
    hasLabels(filters.labels, labels),
  ];
}

export function allOf<T>(tests: readonly Test<T>[]): (object: T) => boolean {
  const active = tests.filter((test) => test !== undefined);
  return (object) => active.every((test) => test(object));
}

/** Sorting more than this would hold up the event loop. */
const MAX_SORTED = 5000;

/** Swarm lists by ID, and scripts have come to rely on a steady order. */
export function inOrder<T extends StoredObject>(objects: T[]): T[] {
  return objects.length > MAX_SORTED ? objects : objects.sort((a, b) => (a.id < b.id ? -1 : 1));
}

function named<K extends Kind>(view: View, kind: K, names: readonly string[]): Objects[K][] {
  return [...new Set(names.flatMap((name) => view.byName(kind, name) ?? []))];
}

/** For the kinds with unique names, where an object must pass every filter. */
export function listMatching<K extends Kind>(
  view: View,
  kind: K,
  filters: Filters | undefined,
  ...more: Test<Objects[K]>[]
): Objects[K][] {
  const candidates = filters?.names.length ? named(view, kind, filters.names) : view.all(kind);
  return inOrder(candidates.filter(allOf([...(filters ? commonTests<Objects[K]>(filters) : []), ...more])));
}

/** For secrets, configs and resources, where Swarm takes names in any case, and any one of name, prefix or ID. */
export function listMatchingAny<K extends Kind>(view: View, kind: K, filters: Filters | undefined): Objects[K][] {
  if (!filters) return inOrder(view.all(kind));
  const lower = (text: string): string => text.toLowerCase();
  const name = (object: Objects[K]): string => lower(nameOf(object));
  const byName = oneOf(filters.names.map(lower), name);
  const byPrefix = [
    startsWithOneOf(filters.namePrefixes.map(lower), name),
    startsWithOneOf<Objects[K]>(filters.idPrefixes, ({ id }) => id),
  ].filter((test) => test !== undefined);
  const candidates =
    byPrefix.length > 0
      ? view.all(kind).filter((object) => byName?.(object) || byPrefix.some((test) => test(object)))
      : byName
        ? named(view, kind, filters.names)
        : view.all(kind);
  return inOrder(candidates.filter(allOf([hasLabels<Objects[K]>(filters.labels, labelsOf)])));
}

/** The value that the `runtimes` filters compare with. */
export function runtimeOf(spec: TaskSpec | undefined): string {
  return spec?.container ? 'container' : spec?.attachment ? 'attachment' : (spec?.generic?.kind.toLowerCase() ?? '');
}
