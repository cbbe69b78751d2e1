// Finds an object as Docker does: by its ID, then by its name, then by the start of its ID.

import { Code, hasCode, invalidArgument, notFound } from '../api/errors.js';
import type { Objects } from '../api/objects.js';
import { findMatches } from '../rpc/lookup.js';
import type { Control } from './cluster.js';

type Kind = 'service' | 'task' | 'node' | 'secret' | 'config' | 'network' | 'volume';

const GETS: { readonly [K in Kind]: (control: Control, id: string) => Promise<Objects[K] | undefined> } = {
  service: async (control, serviceId) => (await control.getService({ serviceId, insertDefaults: false })).service,
  task: async (control, taskId) => (await control.getTask({ taskId })).task,
  node: async (control, nodeId) => (await control.getNode({ nodeId })).node,
  secret: async (control, secretId) => (await control.getSecret({ secretId })).secret,
  config: async (control, configId) => (await control.getConfig({ configId })).config,
  network: async (control, networkId) => (await control.getNetwork({ networkId, name: '' })).network,
  volume: async (control, volumeId) => (await control.getVolume({ volumeId })).volume,
};

/** For `.catch`. */
export function unlessNotFound(error: unknown): undefined {
  if (hasCode(error, Code.NotFound)) return undefined;
  throw error;
}

export async function find<K extends Kind>(control: Control, kind: K, term: string): Promise<Objects[K]> {
  if (term === '') throw invalidArgument(`the name or ID of a ${kind} is empty`);
  const exact = await GETS[kind](control, term).catch(unlessNotFound);
  if (exact) return exact;
  const found = await findMatches(control, kind, term);
  if (found.length > 1) throw invalidArgument(`${kind} ${term} is ambiguous (${found.length} matches found)`);
  if (!found[0]) throw notFound(`${kind} ${term} not found`);
  return found[0];
}
