// How a client of the Control API lists objects, and finds them by what users type.
import type { Client } from '../api/calls.js';
import type { Objects } from '../api/objects.js';
import * as api from '../api/swarmkit.js';
import { bestMatches } from '../model/lookup.js';

type Control = Client<typeof api.ControlDefinition>;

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

const LISTS: { [K in Listed]: (control: Control, filters: Filters) => Promise<Objects[K][]> } = {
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

export function listObjects<K extends Listed>(control: Control, kind: K, filters: Filters): Promise<Objects[K][]> {
  return LISTS[kind](control, filters);
}

/** The objects that a name, an ID or the start of one stands for. */
export async function findMatches<K extends Listed>(
  control: Control,
  kind: K,
  reference: string,
): Promise<readonly Objects[K][]> {
  const [byName, byIdPrefix] = await Promise.all([
    listObjects(control, kind, { names: [reference] }),
    listObjects(control, kind, { idPrefixes: [reference] }),
  ]);
  return bestMatches({ byId: byIdPrefix.filter(({ id }) => id === reference), byName, byIdPrefix });
}
