// Turns a watch's entries into a test of changes. Entries are alternatives, and the filters of one must all hold.
import { invalidArgument } from '../api/errors.js';
import { annotationsOf, KINDS, type Kind, nameOf, type Objects, type StoredObject, taskName } from '../api/objects.js';
import {
  type Node,
  type SelectBy,
  type SelectByCustom,
  type Service,
  type Task,
  WatchActionKind,
  type WatchRequest_WatchEntry,
} from '../api/swarmkit.js';
import { ensure, quoted } from '../model/checks.js';
import { INDEXES } from '../model/indexes.js';
import { checkLimit, MAX_WATCH_TERMS } from '../model/limits.js';
import type { Change } from '../store/view.js';

const { WATCH_ACTION_CREATE: CREATE, WATCH_ACTION_UPDATE: UPDATE, WATCH_ACTION_REMOVE: REMOVE } = WatchActionKind;

type Field = Exclude<keyof SelectBy, '_unknownFields'>;
type Matcher<T> = (object: T) => boolean;
type Selectors<T> = { readonly [F in Field]?: (value: NonNullable<SelectBy[F]>) => Matcher<T> };

function custom({ index, value }: SelectByCustom, asPrefix: boolean): Matcher<StoredObject> {
  return (object) =>
    annotationsOf(object)?.indices.some(
      ({ key, val }) => key === index && (asPrefix ? val.startsWith(value) : val === value),
    ) ?? false;
}

function common<T extends StoredObject>(name: (object: T) => string = nameOf): Selectors<T> {
  return {
    id: (id) => (object) => object.id === id,
    idPrefix: (prefix) => (object) => object.id.startsWith(prefix),
    name: (wanted) => (object) => name(object) === wanted,
    namePrefix: (prefix) => (object) => name(object).startsWith(prefix),
    custom: (selector) => custom(selector, false),
    customPrefix: (selector) => custom(selector, true),
  };
}

function referring<T>(
  indexes: Record<'network' | 'secret' | 'config', { keys(object: T): readonly string[] }>,
): Selectors<T> {
  return {
    referencedNetworkId: (id) => (object) => indexes.network.keys(object).includes(id),
    referencedSecretId: (id) => (object) => indexes.secret.keys(object).includes(id),
    referencedConfigId: (id) => (object) => indexes.config.keys(object).includes(id),
  };
}

const SELECTORS: { readonly [K in Kind]?: Selectors<Objects[K]> } = {
  node: {
    ...common<Node>((node) => node.description?.hostname ?? ''),
    role: (role) => (node) => node.role === role,
    membership: (membership) => (node) => node.spec?.membership === membership,
  },
  service: { ...common(), ...referring<Service>(INDEXES.service) },
  task: {
    ...common(taskName),
    ...referring<Task>(INDEXES.task),
    serviceId: (id) => (task) => task.serviceId === id,
    nodeId: (id) => (task) => task.nodeId === id,
    slot: (wanted) => (task) => task.serviceId === wanted.serviceId && task.slot === wanted.slot,
    desiredState: (state) => (task) => task.desiredState === state,
  },
  resource: { ...common(), kind: (kind) => (resource) => resource.kind === kind },
};

function matcherOf(kind: Kind, filter: SelectBy): Matcher<StoredObject> {
  const [field, value] =
    Object.entries(filter).find(([key, given]) => key !== '_unknownFields' && given !== undefined) ?? [];
  ensure(field, `a filter of the ${kind} entry selects by nothing`);
  const selectors = (SELECTORS[kind] ?? common()) as Record<
    string,
    ((value: unknown) => Matcher<StoredObject>) | undefined
  >;
  const select = selectors[field];
  ensure(select, `a ${kind} cannot be selected by ${field}: use ${Object.keys(selectors).join(', ')}`);
  return select(value);
}

export function actionOf({ before, after }: Change): WatchActionKind {
  return before ? (after ? UPDATE : REMOVE) : CREATE;
}

export function changeFilter(entries: readonly WatchRequest_WatchEntry[]): Matcher<Change> {
  const terms = entries.reduce((sum, { filters }) => sum + 1 + filters.length, 0);
  checkLimit("a watch's entries and filters", terms, MAX_WATCH_TERMS);
  ensure(entries.length > 0, 'a watch needs at least one entry');
  const wanted = entries.map(({ kind: name, action, filters }) => {
    ensure(name, 'no kind of object specified');
    const kind = KINDS.find((candidate) => candidate === name);
    if (!kind) throw invalidArgument(`unknown kind of object ${quoted(name)}: it is one of ${KINDS.join(', ')}`);
    ensure(action > 0 && action <= (CREATE | UPDATE | REMOVE), 'unrecognized action');
    return { kind, action, matchers: filters.map((filter) => matcherOf(kind, filter)) };
  });
  return (change) =>
    wanted.some(
      ({ kind, action, matchers }) =>
        kind === change.kind &&
        (action & actionOf(change)) !== 0 &&
        matchers.every((matches) => matches((change.after ?? change.before) as StoredObject)),
    );
}
