// Which volumes there are to back up, where they are, and who uses them.
import { nameOf } from '../../api/objects.js';
import { VolumeUser_Start as Start } from '../../api/starling.js';
import { Mount_Type, type Service, type Task } from '../../api/swarmkit.js';
import { ignoredOptionsOf } from '../../model/assess/ignored-options.js';
import { meaningsOf, policyOf } from '../../model/labels.js';
import { copyOn, localVolume, newestCopies } from '../../model/local-volumes.js';
import { isLost, isRunning, occupiesNode } from '../../model/tasks.js';
import { expandContainer } from '../../model/template/expand.js';
import type { View } from '../../model/view.js';

/** Volumes on one node, which are backed up after one run of the `before` command. */
export interface Source {
  readonly nodeId: string;
  readonly volumes: readonly string[];
  /** It runs, and has them mounted. */
  readonly task?: Task;
}

/** Its spec says that the data is elsewhere, but the node could not apply that. */
function keepsItsData(view: View, task: Task, name: string): boolean {
  const isIgnored = ignoredOptionsOf(view, task.serviceId).some(
    ({ taskId, volume }) => taskId === task.id && volume === name,
  );
  return isIgnored && !localVolume(view, name)?.external;
}

/** The named volumes whose data lies on the task's own node. */
function volumesOf(view: View, task: Task): string[] {
  const container = task.spec?.container;
  if (!container?.mounts.some(({ type }) => type === Mount_Type.VOLUME)) return [];
  try {
    return expandContainer(container, task, view.get('node', task.nodeId)?.description)
      .mounts.filter(({ type, source, volumeOptions }) => {
        const { name, options } = volumeOptions?.driverConfig ?? {};
        if (type !== Mount_Type.VOLUME || !source) return false;
        return ((name || 'local') === 'local' && !options?.device) || keepsItsData(view, task, source);
      })
      .map(({ source }) => source);
  } catch {
    // A task whose templates fail never starts.
    return [];
  }
}

/** The tasks that hold the volume, or are about to. */
export function tasksUsing(view: View, volume: string): Task[] {
  return view
    .all('task')
    .filter((task) => occupiesNode(task) && !isLost(view.get('node', task.nodeId)))
    .filter((task) => volumesOf(view, task).includes(volume));
}

export function servicesUsing(view: View, volume: string): Service[] {
  const recorded = newestCopies(localVolume(view, volume)).flatMap(({ users }) => users.map(({ service }) => service));
  const running = tasksUsing(view, volume).map(({ serviceId }) => serviceId);
  const names = ({ spec }: Service): boolean =>
    spec?.task?.container?.mounts.some(({ source }) => source === volume) ?? false;
  const users = view
    .all('service')
    .filter((service) => names(service) || running.includes(service.id) || recorded.includes(nameOf(service)));
  const isLabelled = ({ spec }: Service): number =>
    Number(Object.keys(spec?.annotations?.labels ?? {}).some((label) => label.startsWith('starling.backup.')));
  return users.sort((a, b) => isLabelled(b) - isLabelled(a) || a.id.localeCompare(b.id));
}

/** Each volume of a node comes once. */
export function sourcesOf(view: View, service: Service): Source[] {
  const { annotations } = service.spec ?? {};
  const chosen = policyOf(annotations).backupVolumes?.flatMap((name) => meaningsOf(name, annotations));
  const seen = new Set<string>();
  return view.find('task', 'service', service.id).flatMap((task) => {
    const { nodeId } = task;
    if (!isRunning(task, view.get('node', nodeId))) return [];
    const volumes = volumesOf(view, task)
      .filter((name) => !localVolume(view, name)?.external && (chosen?.includes(name.toLowerCase()) ?? true))
      .filter((name) => !seen.has(`${nodeId}/${name}`) && seen.add(`${nodeId}/${name}`));
    return volumes.length > 0 ? [{ nodeId, volumes, task }] : [];
  });
}

/** Where a volume is in use, or else where its newest copies lie. */
export function sourcesOfVolume(view: View, volume: string, service: Service | undefined): Source[] {
  const running = tasksUsing(view, volume).filter((task) => isRunning(task, view.get('node', task.nodeId)));
  const nodeIds = [...running, ...newestCopies(localVolume(view, volume))].map(({ nodeId }) => nodeId);
  return [...new Set(nodeIds)].map((nodeId) => ({
    nodeId,
    volumes: [volume],
    task: running.find((task) => task.nodeId === nodeId && task.serviceId === service?.id),
  }));
}

/** A backup of such a copy would become the newest, and in time push out those of the real data. */
export function startedAwayFromData(view: View, { nodeId, volumes }: Source): string | undefined {
  return volumes.find((name) =>
    copyOn(localVolume(view, name), nodeId)?.users.some(
      ({ start }) => start === Start.ON_EMPTY || start === Start.ON_OLDER,
    ),
  );
}
