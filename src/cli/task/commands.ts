import { PortConfig_Protocol, RemoveTaskRequest, type Task, TaskState } from '../../api/swarmkit.js';
import { stateOf } from '../../model/tasks.js';
import type { Command } from '../command.js';
import type { Context } from '../context.js';
import { inspection } from '../listing.js';
import { find, list, namer } from '../lookup.js';
import { details } from '../output/layout.js';
import type { Line } from '../output/text.js';
import { timeText, wordOf } from '../output/units.js';
import { containerDetails } from '../service/describe.js';
import { logsCommand } from '../service/logs.js';
import { taskListing, taskTable } from './table.js';

async function page(context: Context, task: Task): Promise<Line[]> {
  const [nodeName, siblings] = await Promise.all([
    namer(context, 'node', [task.nodeId]),
    task.serviceId ? list(context, 'task', { serviceIds: [task.serviceId] }) : [],
  ]);
  const { status } = task;
  const ports = status?.portStatus?.ports.map(
    (port) => `0.0.0.0:${port.publishedPort}->${port.targetPort}/${wordOf(PortConfig_Protocol[port.protocol])}`,
  );
  const sameSlot = siblings.filter(({ slot, nodeId }) => slot === task.slot && (slot > 0 || nodeId === task.nodeId));
  return [
    ...details([
      ['ID', task.id],
      ['Slot', task.slot],
      ['Service', context.flags.on('no-resolve') ? task.serviceId : task.serviceAnnotations?.name],
      'Status',
      ['  Desired State', TaskState[task.desiredState]],
      ['  Last State', TaskState[stateOf(task)]],
      ['  Timestamp', timeText(status?.timestamp)],
      ['  Message', status?.message],
      ['  Error', status?.err],
      ['  ContainerID:', status?.container?.containerId],
      ['  Pid', status?.container?.pid || undefined],
      ['  ExitCode', stateOf(task) > TaskState.RUNNING ? status?.container?.exitCode : undefined],
      ['Ports', ports?.join(', ')],
      ['Addresses', task.networks.flatMap(({ addresses }) => addresses).join(', ')],
      ['Node', nodeName(task.nodeId)],
      'Spec',
      ...containerDetails(task.spec?.container),
    ]),
    ...(sameSlot.length > 0 ? ['', '===> Task Parents', ...(await taskTable(context, sameSlot, true))] : []),
  ];
}

export const commands: readonly Command[] = [
  taskListing({
    style: 'ls',
    name: 'ls',
    aliases: ['list', 'ps'],
    summary: 'List tasks',
    examples: ['task ls', 'task ls --all --filter service=web', 'task ls --filter state=failed --format json'],
    tasks: (context) => list(context, 'task'),
  }),
  inspection({ kind: 'task', examples: ['task inspect 4fz1k'], page }),
  logsCommand('task', '4fz1k'),
  {
    name: 'remove',
    aliases: ['rm'],
    args: '<task...>',
    summary: 'Remove a task. Its service replaces it',
    examples: ['task rm 4fz1k'],
    run: (context, args) =>
      context.forEach(args, async (reference) => {
        const { id } = await find(context, 'task', reference);
        await context.control.removeTask(RemoveTaskRequest.create({ taskId: id }));
        context.print(reference);
      }),
  },
];
