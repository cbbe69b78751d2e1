// The commands that steer an update or move tasks.
import { RolloutsDefinition, SchedulingDefinition } from '../../api/starling.js';
import { type Command, flag } from '../command.js';
import { find, list, namer } from '../lookup.js';
import { plural } from '../output/units.js';
import { inOrder } from '../task/table.js';
import { showProgress, WAIT_FLAGS, waitingFrom } from './progress.js';

function verdict(name: string, summary: string, method: 'promoteUpdate' | 'abortUpdate'): Command {
  return {
    name,
    args: '<service>',
    summary,
    examples: [`service ${name} web`],
    flags: WAIT_FLAGS,
    async run(context, [reference = ''], flags) {
      const waiting = waitingFrom(context, flags);
      const { id, specVersion } = await find(context, 'service', reference);
      const request = { serviceId: id, seenVersion: specVersion ?? { index: 0 } };
      const { service } = await context.client(RolloutsDefinition)[method](request);
      context.print(id);
      if (waiting) await showProgress(context, [service ?? (await find(context, 'service', id))], waiting);
    },
  };
}

export const promote: Command = verdict('promote', 'Let an update go on past its canary', 'promoteUpdate');
export const abort: Command = verdict('abort', 'Roll back an update that is running, held or paused', 'abortUpdate');

export const rebalance: Command = {
  name: 'rebalance',
  args: '<service>',
  summary: 'Move the fewest tasks that spread a service evenly, under its update rules',
  examples: ['service rebalance web', 'service rebalance web --dry-run'],
  flags: [flag('--dry-run', 'only show which tasks would move'), ...WAIT_FLAGS],
  async run(context, [reference = ''], flags) {
    const waiting = waitingFrom(context, flags);
    const service = await find(context, 'service', reference);
    const dryRun = flags.on('dry-run');
    const before = await list(context, 'task', { serviceIds: [service.id] });
    const { taskIds } = await context.client(SchedulingDefinition).rebalanceService({ serviceId: service.id, dryRun });
    if (taskIds.length === 0) return context.print(`${reference} is balanced.`);
    const moving = new Set(taskIds);
    const tasks = inOrder(before.filter(({ id }) => moving.has(id)));
    const nodeName = await namer(
      context,
      'node',
      tasks.map(({ nodeId }) => nodeId),
    );
    context.printAll([
      `${dryRun ? 'Would move' : 'Moving'} ${plural(taskIds.length, 'task')}:`,
      ...tasks.map((task) => `  ${task.serviceAnnotations?.name}.${task.slot} from ${nodeName(task.nodeId)}`),
    ]);
    if (!dryRun) await showProgress(context, [service], waiting, { leaving: moving });
  },
};
