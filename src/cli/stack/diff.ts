// Shows what a deployment would do.
import { nameOf } from '../../api/objects.js';
import type { Service, ServiceSpec, Task } from '../../api/swarmkit.js';
import { hasEnded, isJob, isUpToDate, isWanted } from '../../model/tasks.js';
import type { Context } from '../context.js';
import { Exit } from '../errors.js';
import { printJson, wantsJson } from '../listing.js';
import { list } from '../lookup.js';
import { type Line, toned } from '../output/text.js';
import { plural } from '../output/units.js';
import { type Difference, differenceLines, differences } from '../service/differences.js';
import { inOrder } from '../task/table.js';
import { finalSpec, idKey, type Plan } from './plan.js';

interface Change {
  readonly action: 'create' | 'update' | 'rotate' | 'remove' | 'retry' | 'resume';
  readonly kind: string;
  readonly name: string;
  readonly differences?: readonly Difference[];
  /** The tasks that an update would replace. */
  readonly restarts?: readonly string[];
  readonly rerunsJob?: boolean;
  readonly resumesUpdate?: boolean;
}

async function changesOf(context: Context, plan: Plan): Promise<Change[]> {
  for (const { kind, name, action } of plan.files)
    if (action === 'rotate') plan.ids.set(idKey(kind, name), '(new value)');
  const serviceIds = plan.services.flatMap(({ existing }) => existing?.id ?? []);
  const [tasks, nodes] =
    serviceIds.length > 0
      ? await Promise.all([list(context, 'task', { serviceIds }), list(context, 'node')])
      : [[], []];
  const nodeById = new Map(nodes.map((node) => [node.id, node]));
  const networkName = (id: string): string => plan.networks.filter((network) => network.id === id).map(nameOf)[0] ?? id;
  const label = (task: Task): string =>
    `${task.serviceAnnotations?.name}.${task.slot || (nodeById.get(task.nodeId)?.description?.hostname ?? task.nodeId)}`;

  function update(existing: Service, spec: ServiceSpec): Change {
    const live = tasks.filter((task) => task.serviceId === existing.id && isWanted(task) && !hasEnded(task));
    const stale = live.filter((task) => !isUpToDate({ spec }, task, nodeById.get(task.nodeId)));
    return {
      action: 'update',
      kind: 'service',
      name: nameOf(existing),
      differences: differences(existing.spec, spec, networkName),
      restarts: inOrder(stale).map(label),
      rerunsJob: isJob(spec) && !spec.annotations?.labels['starling.cron'],
    };
  }

  return [
    ...plan.newNetworks.map(
      (spec): Change => ({ action: 'create', kind: 'network', name: spec.annotations?.name ?? '' }),
    ),
    ...plan.files.map(
      ({ kind, name, action }): Change => ({ action: action === 'relabel' ? 'update' : action, kind, name }),
    ),
    ...plan.services.flatMap((service): Change[] => {
      const { name, existing, recovery } = service;
      if (!existing) return [{ action: 'create', kind: 'service', name }];
      const spec = finalSpec(plan, service, existing);
      if (spec === existing.spec && !recovery) return [];
      const action = (spec === existing.spec && recovery) || 'update';
      return [{ ...update(existing, spec), action, ...(recovery === 'resume' && { resumesUpdate: true }) }];
    }),
    ...(context.flags.on('prune') ? plan.orphans : []).map(
      (each): Change => ({ action: 'remove', kind: 'service', name: nameOf(each) }),
    ),
  ];
}

const MARKS = {
  create: ['+', 'good'],
  update: ['~', 'warn'],
  rotate: ['~', 'warn'],
  retry: ['~', 'warn'],
  resume: ['~', 'warn'],
  remove: ['-', 'bad'],
} as const;
const MAX_NAMED_TASKS = 10;

function effectOf({ restarts, rerunsJob }: Change): string[] {
  if (!restarts) return [];
  if (rerunsJob) return ['    The job runs again.'];
  if (restarts.length === 0) return ['    No task restarts.'];
  const names = `${restarts.slice(0, MAX_NAMED_TASKS).join(', ')}${restarts.length > MAX_NAMED_TASKS ? ', …' : ''}`;
  return [`    Restarts ${plural(restarts.length, 'task')}: ${names}`];
}

export async function showDiff(context: Context, plan: Plan): Promise<void> {
  const changes = await changesOf(context, plan);
  if (changes.length > 0 && context.flags.on('exit-code')) context.exitCode = Exit.Failed;
  if (wantsJson(context.flags)) return printJson(context, changes);
  const lines = changes.flatMap((change): Line[] => {
    const [mark, tone] = MARKS[change.action];
    return [
      toned(`${mark} ${change.action} ${change.kind} ${change.name}`, tone),
      ...differenceLines(change.differences ?? [], '    '),
      ...(change.resumesUpdate ? ['    The paused update resumes.'] : []),
      ...effectOf(change),
    ];
  });
  const orphans = context.flags.on('prune') ? [] : plan.orphans;
  context.printAll([
    ...(lines.length > 0 ? lines : ['No changes.']),
    ...orphans.map((each) => `The service ${nameOf(each)} is no longer in the file: --prune removes it.`),
  ]);
}
