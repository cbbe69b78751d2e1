// The kinds of stored object, and what they have in common.
import {
  type Annotations,
  Cluster,
  Config,
  Extension,
  Network,
  Node,
  Resource,
  Secret,
  Service,
  Task,
  Volume,
} from './swarmkit.js';
import type { Codec } from './wire.js';

/** The keys are also the field names in StoreAction and in a watch's Object. */
export interface Objects {
  cluster: Cluster;
  node: Node;
  network: Network;
  secret: Secret;
  config: Config;
  volume: Volume;
  service: Service;
  task: Task;
  extension: Extension;
  resource: Resource;
}

export type Kind = keyof Objects;
export type StoredObject = Objects[Kind];

export const CODECS: { readonly [K in Kind]: Codec<Objects[K]> } = {
  cluster: Cluster,
  node: Node,
  network: Network,
  secret: Secret,
  config: Config,
  volume: Volume,
  service: Service,
  task: Task,
  extension: Extension,
  resource: Resource,
};

export const KINDS = Object.keys(CODECS) as readonly Kind[];

/** A stock manager finds the Cluster object by this name. */
export const CLUSTER_NAME = 'default';

export function annotationsOf(object: StoredObject): Annotations | undefined {
  const { annotations, spec } = object as { annotations?: Annotations; spec?: { annotations?: Annotations } };
  return annotations ?? spec?.annotations;
}

/** The name in an object's annotations. Nodes usually go by their hostname, and tasks by `taskName`. */
export function nameOf(object: StoredObject): string {
  return annotationsOf(object)?.name ?? '';
}

export function labelsOf(object: StoredObject): Readonly<Record<string, string>> {
  return annotationsOf(object)?.labels ?? {};
}

/** Looks up a key that a user chose, so that `constructor` is a key like any other. */
export function own<T>(map: Readonly<Record<string, T>> | undefined, key: string): T | undefined {
  return map && Object.hasOwn(map, key) ? map[key] : undefined;
}

export function versionOf(object: StoredObject): number {
  return object.meta?.version?.index ?? 0;
}

/** Also the name of the task's container. */
export function taskName(task: Task): string {
  return task.annotations?.name || `${task.serviceAnnotations?.name ?? ''}.${task.slot || task.nodeId}.${task.id}`;
}
