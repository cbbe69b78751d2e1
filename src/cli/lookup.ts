// Finds objects by what users type: a name, an ID or the start of one.
import { isOutOfSequence, notFound } from '../api/errors.js';
import { nameOf, type Objects, taskName } from '../api/objects.js';
import * as api from '../api/swarmkit.js';
import { didYouMean } from '../compose/notation/suggest.js';
import type { Context } from './context.js';
import { usageError } from './errors.js';

export interface Filters {
  names?: string[];
  idPrefixes?: string[];
  namePrefixes?: string[];
  labels?: Record<string, string>;
  serviceIds?: string[];
  nodeIds?: string[];
  upToDate?: boolean;
}

export type Listed = Exclude<keyof Objects, 'extension' | 'resource'>;

const LISTS: { [K in Listed]: (control: Context['control'], filters: Filters) => Promise<Objects[K][]> } = {
  cluster: async (control, filters) =>
    (await control.listClusters(api.ListClustersRequest.create({ filters }))).clusters,
  node: async (control, filters) => (await control.listNodes(api.ListNodesRequest.create({ filters }))).nodes,
  network: async (control, filters) =>
    (await control.listNetworks(api.ListNetworksRequest.create({ filters }))).networks,
  secret: async (control, filters) => (await control.listSecrets(api.ListSecretsRequest.create({ filters }))).secrets,
  config: async (control, filters) => (await control.listConfigs(api.ListConfigsRequest.create({ filters }))).configs,
  volume: async (control, filters) => (await control.listVolumes(api.ListVolumesRequest.create({ filters }))).volumes,
  service: async (control, filters) =>
    (await control.listServices(api.ListServicesRequest.create({ filters }))).services,
  task: async (control, filters) => (await control.listTasks(api.ListTasksRequest.create({ filters }))).tasks,
};

export const isListed = (word: string): word is Listed => Object.hasOwn(LISTS, word);

export function list<K extends Listed>(context: Context, kind: K, filters: Filters = {}): Promise<Objects[K][]> {
  return LISTS[kind](context.control, filters);
}

export function displayName(object: Objects[Listed]): string {
  if ('desiredState' in object) return taskName(object);
  return nameOf(object) || ((object as api.Node).description?.hostname ?? '');
}

/** A whole ID wins over a name, and a name over the start of an ID. */
export async function find<K extends Listed>(context: Context, kind: K, reference: string): Promise<Objects[K]> {
  if (reference === '') throw usageError(`the name of the ${kind} is empty`);
  const [named, prefixed] = await Promise.all([
    list(context, kind, { names: [reference] }),
    list(context, kind, { idPrefixes: [reference] }),
  ]);
  const exact = prefixed.filter(({ id }) => id === reference);
  const matches = [exact, named, prefixed].find((found) => found.length > 0) ?? [];
  if (matches.length > 1)
    throw usageError(`${kind} ${reference} is ambiguous (${matches.length} matches found): use its ID`);
  if (matches[0]) return matches[0];
  const names = kind === 'task' ? [] : (await list(context, kind)).map(displayName);
  throw notFound(`${kind} ${reference} not found${didYouMean(reference, names)}`);
}

const MAX_ATTEMPTS = 10;

/** Reads an object and writes a change to it, again from the start if something else changed it in between. */
export async function change<K extends Listed, T>(
  context: Context,
  kind: K,
  reference: string,
  write: (object: Objects[K]) => Promise<T>,
): Promise<T> {
  let object = await find(context, kind, reference);
  for (let attempt = 1; ; attempt++) {
    try {
      return await write(object);
    } catch (error) {
      if (!isOutOfSequence(error) || attempt === MAX_ATTEMPTS) throw error;
    }
    object = await find(context, kind, object.id);
  }
}

export type Namer = (id: string) => string;

/** Names the objects with these IDs. An ID stays as it is if its object is gone, or with --no-resolve. */
export async function namer(context: Context, kind: Listed, ids: Iterable<string>): Promise<Namer> {
  const idPrefixes = [...new Set(ids)].filter(Boolean);
  if (context.flags.on('no-resolve') || idPrefixes.length === 0) return (id) => id;
  const objects = await list(context, kind, idPrefixes.length > 100 ? {} : { idPrefixes });
  const names = new Map(objects.map((object) => [object.id, displayName(object)]));
  return (id) => names.get(id) || id;
}
