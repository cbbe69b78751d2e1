// How many of a service's tasks run.
import { nameOf } from '../../api/objects.js';
import type { Service } from '../../api/swarmkit.js';
import { isJob, modeOf } from '../../model/tasks.js';
import type { Command } from '../command.js';
import type { Context } from '../context.js';
import { commonFilters, listing } from '../listing.js';
import { toJson } from '../output/json.js';
import { toned } from '../output/text.js';
import { sortByName } from '../output/units.js';

export interface Counts {
  readonly desiredTasks: number;
  readonly runningTasks: number;
  readonly completedTasks: number;
}

export interface Counted {
  readonly service: Service;
  readonly counts: Counts;
}

export async function withCounts(context: Context, services: readonly Service[]): Promise<Counted[]> {
  if (services.length === 0) return [];
  const { statuses } = await context.control.listServiceStatuses({ services: services.map(({ id }) => id) });
  const byId = new Map(statuses.map((status) => [status.serviceId, status]));
  return services.map((service) => {
    const { desiredTasks = 0, runningTasks = 0, completedTasks = 0 } = byId.get(service.id) ?? {};
    return { service, counts: { desiredTasks, runningTasks, completedTasks } };
  });
}

/** SwarmKit's column, which knows no jobs and gives no count for a global service. */
export function replicasText({ spec }: Service, { desiredTasks, runningTasks, completedTasks }: Counts): string {
  if (spec?.global) return 'global';
  if (!isJob(spec)) return `${runningTasks}/${spec?.replicated?.replicas ?? desiredTasks}`;
  const total = spec?.replicatedJob?.totalCompletions ?? desiredTasks + completedTasks;
  return `${runningTasks}/${spec?.replicatedJob?.maxConcurrent ?? desiredTasks} (${completedTasks}/${total} completed)`;
}

export function serviceListing(
  command: Omit<Command, 'run'>,
  read: (context: Context, args: string[]) => Promise<Service[]>,
): Command {
  return listing<Counted>({
    ...command,
    header: ['ID', 'Name', 'Image', 'Replicas'],
    watches: ['service', 'task', 'node'],
    filters: {
      ...commonFilters(({ service }: Counted) => service),
      mode: ({ service }, value) => modeOf(service.spec) === value,
    },
    read: async (context, args) => withCounts(context, sortByName(await read(context, args), nameOf)),
    id: ({ service }) => service.id,
    cells: ({ service, counts }) => [
      service.id,
      nameOf(service),
      service.spec?.task?.container?.image ?? '',
      toned(
        replicasText(service, counts),
        isJob(service.spec) ? undefined : counts.runningTasks < counts.desiredTasks ? 'warn' : 'good',
      ),
    ],
    json: ({ service, counts }) => toJson({ ...service, serviceStatus: counts }, ['service']),
  });
}
