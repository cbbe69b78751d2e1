import { type Kind, nameOf, type Objects } from '../api/objects.js';
import { ResourceType, type TaskSpec } from '../api/swarmkit.js';

export interface IndexDefinition<T> {
  /** Objects with an empty key are left out. */
  keys(object: T): string | readonly string[];
  /** What the keys are computed from. While that is the same value, an update skips this index. */
  source(object: T): unknown;
}

function byValue<T>(key: (object: T) => string): IndexDefinition<T> {
  return { keys: key, source: key };
}

const NONE: readonly string[] = [];

function referenced(
  spec: TaskSpec | undefined,
  type: ResourceType,
  mounted: readonly string[] = NONE,
): readonly string[] {
  if (!spec?.resourceReferences.length) return mounted;
  return [
    ...mounted,
    ...spec.resourceReferences.filter(({ resourceType }) => resourceType === type).map(({ resourceId }) => resourceId),
  ];
}

function secretIds(spec: TaskSpec | undefined): readonly string[] {
  return referenced(
    spec,
    ResourceType.SECRET,
    spec?.container?.secrets.map(({ secretId }) => secretId),
  );
}

function configIds(spec: TaskSpec | undefined): readonly string[] {
  return referenced(
    spec,
    ResourceType.CONFIG,
    spec?.container?.configs.map(({ configId }) => configId),
  );
}

function publishedPorts({ spec, endpoint }: Objects['service']): readonly string[] {
  return [...(spec?.endpoint?.ports ?? []), ...(endpoint?.ports ?? [])]
    .filter(({ publishedPort }) => publishedPort !== 0)
    .map(({ protocol, publishedPort }) => `${protocol}/${publishedPort}`);
}

const name = byValue<Objects[Kind]>((object) => nameOf(object).toLowerCase());

type Indexes<K extends Kind> = Record<string, IndexDefinition<Objects[K]>>;

/** An index called `name` is unique. */
export const INDEXES = {
  cluster: { name },
  node: { hostname: byValue((node) => node.description?.hostname.toLowerCase() ?? '') },
  network: { name },
  secret: { name },
  config: { name },
  volume: {
    name,
    group: byValue((volume) => volume.spec?.group ?? ''),
    node: { keys: ({ publishStatus }) => publishStatus.map(({ nodeId }) => nodeId), source: (v) => v.publishStatus },
    secret: { keys: ({ spec }) => spec?.secrets.map(({ secret }) => secret) ?? NONE, source: ({ spec }) => spec },
  },
  service: {
    name,
    /** `PROTOCOL/PORT`, with the protocol's number, for each port that is asked for or allocated. */
    port: { keys: publishedPorts, source: (service) => service },
    secret: { keys: ({ spec }) => secretIds(spec?.task), source: ({ spec }) => spec },
    config: { keys: ({ spec }) => configIds(spec?.task), source: ({ spec }) => spec },
    network: {
      keys: ({ spec }) => [...(spec?.task?.networks ?? []), ...(spec?.networks ?? [])].map(({ target }) => target),
      source: ({ spec }) => spec,
    },
  },
  task: {
    service: byValue((task) => task.serviceId),
    node: byValue((task) => task.nodeId),
    secret: { keys: ({ spec }) => secretIds(spec), source: ({ spec }) => spec },
    config: { keys: ({ spec }) => configIds(spec), source: ({ spec }) => spec },
    /** Networks on which the task has been given an attachment. */
    network: { keys: ({ networks }) => networks.map(({ network }) => network?.id ?? ''), source: (t) => t.networks },
    volume: { keys: ({ volumes }) => volumes.map(({ id }) => id), source: ({ volumes }) => volumes },
  },
  extension: { name },
  resource: { name, kind: byValue((resource) => resource.kind) },
} satisfies { [K in Kind]: Indexes<K> };

export type IndexName<K extends Kind> = keyof (typeof INDEXES)[K] & string;
