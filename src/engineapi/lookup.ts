// Finds an object as Docker does: by its ID, then by its name, then by the start of its ID.
import { Code, hasCode, invalidArgument, notFound } from '../api/errors.js';
import type { Objects } from '../api/objects.js';
import * as api from '../api/swarmkit.js';
import type { Control } from './cluster.js';

type Kind = 'service' | 'task' | 'node' | 'secret' | 'config' | 'network' | 'volume';
type By = { names: string[] } | { idPrefixes: string[] };

interface Finder<T> {
  get(control: Control, id: string): Promise<T | undefined>;
  list(control: Control, filters: By): Promise<T[]>;
}

const FINDERS: { readonly [K in Kind]: Finder<Objects[K]> } = {
  service: {
    get: async (control, serviceId) => (await control.getService({ serviceId, insertDefaults: false })).service,
    list: async (control, filters) =>
      (await control.listServices(api.ListServicesRequest.create({ filters }))).services,
  },
  task: {
    get: async (control, taskId) => (await control.getTask({ taskId })).task,
    list: async (control, filters) => (await control.listTasks(api.ListTasksRequest.create({ filters }))).tasks,
  },
  node: {
    get: async (control, nodeId) => (await control.getNode({ nodeId })).node,
    list: async (control, filters) => (await control.listNodes(api.ListNodesRequest.create({ filters }))).nodes,
  },
  secret: {
    get: async (control, secretId) => (await control.getSecret({ secretId })).secret,
    list: async (control, filters) => (await control.listSecrets(api.ListSecretsRequest.create({ filters }))).secrets,
  },
  config: {
    get: async (control, configId) => (await control.getConfig({ configId })).config,
    list: async (control, filters) => (await control.listConfigs(api.ListConfigsRequest.create({ filters }))).configs,
  },
  network: {
    get: async (control, networkId) => (await control.getNetwork({ networkId, name: '' })).network,
    list: async (control, filters) =>
      (await control.listNetworks(api.ListNetworksRequest.create({ filters }))).networks,
  },
  volume: {
    get: async (control, volumeId) => (await control.getVolume({ volumeId })).volume,
    list: async (control, filters) => (await control.listVolumes(api.ListVolumesRequest.create({ filters }))).volumes,
  },
};

/** For `.catch`. */
export function unlessNotFound(error: unknown): undefined {
  if (hasCode(error, Code.NotFound)) return undefined;
  throw error;
}

export async function find<K extends Kind>(control: Control, kind: K, term: string): Promise<Objects[K]> {
  if (term === '') throw invalidArgument(`the name or ID of a ${kind} is empty`);
  const finder: Finder<Objects[K]> = FINDERS[kind];
  const exact = await finder.get(control, term).catch(unlessNotFound);
  if (exact) return exact;
  let found = await finder.list(control, { names: [term] });
  if (found.length === 0) found = await finder.list(control, { idPrefixes: [term] });
  if (found.length > 1) throw invalidArgument(`${kind} ${term} is ambiguous (${found.length} matches found)`);
  if (!found[0]) throw notFound(`${kind} ${term} not found`);
  return found[0];
}
