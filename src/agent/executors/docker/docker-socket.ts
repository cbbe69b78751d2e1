// On Swarm the Docker socket shows the cluster. The Engine here is outside swarm mode, so a task gets our API instead.
import { own } from '../../../api/objects.js';
import type { ContainerSpec, Mount, Task } from '../../../api/swarmkit.js';
import { type DockerSocketKind, isDockerSocket } from '../../../model/docker-socket.js';
import { labelFor, policyOf } from '../../../model/labels.js';

/** The path of a socket of that kind, ready to be mounted in place of `source`. */
export type DockerSocketSource = (kind: DockerSocketKind, source: string) => Promise<string>;

function kindOf({ serviceAnnotations }: Task): DockerSocketKind {
  const label = labelFor('dockerSocket');
  const { dockerSocket } = policyOf(serviceAnnotations);
  // A stock leader stores any value, and a misspelt `readonly` must not give the full API.
  if (!dockerSocket && own(serviceAnnotations?.labels, label) !== undefined)
    throw new Error(`label ${label} must be readonly or engine`);
  return dockerSocket ?? 'full';
}

export async function withDockerSocket(
  task: Task,
  spec: ContainerSpec,
  socketFor: DockerSocketSource | undefined,
): Promise<ContainerSpec> {
  if (!socketFor || !spec.mounts.some(isDockerSocket)) return spec;
  const replaced = async (mount: Mount): Promise<Mount> =>
    isDockerSocket(mount) ? { ...mount, source: await socketFor(kindOf(task), mount.source) } : mount;
  return { ...spec, mounts: await Promise.all(spec.mounts.map(replaced)) };
}
