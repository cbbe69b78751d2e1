// Fills in the templates of a task: in its container's spec, and in its secrets and configs.
import { invalidArgument, messageOf } from '../../api/errors.js';
import { taskName } from '../../api/objects.js';
import type { ConfigSpec, ContainerSpec, Mount, NodeDescription, Task } from '../../api/swarmkit.js';
import { type Struct, type TemplateFunction, taking, text } from './functions.js';
import { fromBytes, toBytes } from './lexer.js';
import { Budget, render } from './render.js';

/** The only templating driver that there is. */
export const GOLANG = 'golang';

export function contextOf(task: Task, node: NodeDescription | undefined): Struct {
  const labels = Object.entries(task.serviceAnnotations?.labels ?? {});
  return {
    Service: {
      ID: task.serviceId,
      Name: toBytes(task.serviceAnnotations?.name ?? ''),
      Labels: new Map(labels.map(([key, value]) => [toBytes(key), toBytes(value)])),
    },
    Node: {
      ID: task.nodeId,
      Hostname: toBytes(node?.hostname ?? ''),
      Platform: { Architecture: node?.platform?.architecture ?? '', OS: node?.platform?.os ?? '' },
    },
    Task: { ID: task.id, Name: toBytes(taskName(task)), Slot: String(task.slot || task.nodeId) },
  };
}

/** Passes each field that has a template through `convert`, as bytes. A failure names the field. */
export function mapTemplates(container: ContainerSpec, convert: (source: string) => string): ContainerSpec {
  const one = (field: string, source: string): string => {
    try {
      return source.includes('{{') ? fromBytes(convert(toBytes(source))) : source;
    } catch (error) {
      throw invalidArgument(`expanding ${field} failed: ${messageOf(error)}`);
    }
  };
  const each = (field: string, map: Record<string, string>): Record<string, string> =>
    Object.fromEntries(Object.entries(map).map(([key, value]) => [key, one(`${field} ${key}`, value)]));
  const variable = (entry: string): string => {
    const start = entry.indexOf('=') + 1;
    return start === 0 ? entry : entry.slice(0, start) + one(`env ${entry.slice(0, start - 1)}`, entry.slice(start));
  };
  const mount = ({ volumeOptions: volume, ...rest }: Mount): Mount => ({
    ...rest,
    source: one('mount source', rest.source),
    target: one('mount target', rest.target),
    volumeOptions: volume && {
      ...volume,
      labels: each('volume label', volume.labels),
      driverConfig: volume.driverConfig && {
        ...volume.driverConfig,
        options: each('volume option', volume.driverConfig.options),
      },
    },
  });
  return {
    ...container,
    env: container.env.map(variable),
    hostname: one('hostname', container.hostname),
    mounts: container.mounts.map(mount),
  };
}

export function expandContainer(container: ContainerSpec, task: Task, node?: NodeDescription): ContainerSpec {
  const context = contextOf(task, node);
  const budget = new Budget();
  return mapTemplates(container, (source) => render(source, context, {}, budget));
}

export interface PayloadSources {
  readonly task: Task;
  /** With its own templates expanded. */
  readonly container: ContainerSpec;
  readonly node: NodeDescription | undefined;
  secret(id: string): Buffer | undefined;
  config(id: string): Buffer | undefined;
}

export type Payload = Pick<ConfigSpec, 'data' | 'templating'>;

/** The content of a secret or a config for one task. A template sees only what that task refers to. */
export function expandPayload({ data, templating }: Payload, sources: PayloadSources): Buffer {
  if (!templating) return data;
  if (templating.name !== GOLANG) throw invalidArgument(`unknown template driver "${templating.name}"`);
  const { container } = sources;
  const byName = (find: (name: string) => string): TemplateFunction =>
    taking(1, 1, (name) => find(fromBytes(text(name))));
  const content = (kind: 'secret' | 'config', target: string, id: string | undefined): string => {
    const found = id === undefined ? undefined : sources[kind](id);
    // A computed name may hold a secret, so only one that is written in the template is quoted.
    if (!found) throw new Error(`${kind} target ${data.includes(`"${target}"`) ? `${target} ` : ''}not found`);
    return found.toString('latin1');
  };
  const functions = {
    secret: byName((name) => content('secret', name, container.secrets.find((r) => r.file?.name === name)?.secretId)),
    config: byName((name) => content('config', name, container.configs.find((r) => r.file?.name === name)?.configId)),
    env: byName((name) => toBytes(container.env.find((e) => e.startsWith(`${name}=`))?.slice(name.length + 1) ?? '')),
  };
  return Buffer.from(render(data.toString('latin1'), contextOf(sources.task, sources.node), functions), 'latin1');
}
