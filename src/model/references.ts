// What a service's spec points at. No stored spec may name an object that is gone.

import { invalidArgument } from '../api/errors.js';
import { nameOf } from '../api/objects.js';
import { ResourceType, type ServiceSpec, type TaskSpec } from '../api/swarmkit.js';
import { listed, plural } from './checks.js';
import { publicNameOf } from './rotation-marks.js';
import type { View } from './view.js';

export type FileKind = 'secret' | 'config';

interface Reference {
  readonly id: string;
  /** Absent where the spec gives only the ID. */
  readonly name?: string;
}

export function filesOf(task: TaskSpec | undefined, kind: FileKind): Reference[] {
  const mounted =
    kind === 'secret'
      ? task?.container?.secrets.map(({ secretId, secretName }) => ({ id: secretId, name: secretName }))
      : task?.container?.configs.map(({ configId, configName }) => ({ id: configId, name: configName }));
  const type = kind === 'secret' ? ResourceType.SECRET : ResourceType.CONFIG;
  const others = task?.resourceReferences.filter(({ resourceType }) => resourceType === type) ?? [];
  return [...(mounted ?? []), ...others.map(({ resourceId }) => ({ id: resourceId }))];
}

/** Names the secrets, configs or networks of a spec that do not exist. Undefined if all of them do. */
export function danglingReference(view: View, spec: ServiceSpec): string | undefined {
  const networks = spec.task?.networks.length ? spec.task.networks : spec.networks;
  const references: [FileKind | 'network', Reference[]][] = [
    ['secret', filesOf(spec.task, 'secret')],
    ['config', filesOf(spec.task, 'config')],
    ['network', networks.map(({ target }) => ({ id: target }))],
  ];
  for (const [kind, wanted] of references) {
    const missing = wanted.filter(({ id, name }) => {
      const object = view.get(kind, id);
      return !object || (name !== undefined && name !== publicNameOf(object));
    });
    if (missing.length === 0) continue;
    return `${plural(kind, missing.length)} not found: ${listed(missing.map(({ id, name }) => name ?? id))}`;
  }
  return undefined;
}

export function checkUnused(view: View, kind: FileKind, id: string, name: string): void {
  const users = {
    service: view.find('service', kind, id).map(nameOf),
    volume: kind === 'secret' ? view.find('volume', 'secret', id).map(nameOf) : [],
  };
  for (const [user, names] of Object.entries(users)) {
    if (names.length === 0) continue;
    const following = `${plural(user, names.length)}: ${listed(names.sort())}`;
    throw invalidArgument(`${kind} '${name}' is in use by the following ${following}`);
  }
}
