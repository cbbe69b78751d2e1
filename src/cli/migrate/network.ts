import { nameOf } from '../../api/objects.js';
import { SchedulingDefinition } from '../../api/starling.js';
import { kindOfNode } from '../../model/capabilities.js';
import { type Command, flag } from '../command.js';
import { CliError, Exit, usageError } from '../errors.js';
import { ask } from '../input.js';
import { find, list } from '../lookup.js';
import { columns } from '../output/layout.js';
import { toned } from '../output/text.js';
import { plural } from '../output/units.js';
import { showProgress, WAIT_FLAGS, waitingFrom } from '../service/progress.js';

const KINDS: Readonly<Record<string, string>> = { starling: 'Starling nodes', docker: 'stock Docker nodes' };

export const network: Command = {
  name: 'network',
  args: '<network>',
  summary: "Move an overlay network's tasks to the other kind of node, after showing what will restart",
  examples: ['migrate network backend', 'migrate network backend --to docker --yes --wait'],
  flags: [
    flag('--to <kind>', 'where to (default: the kind that it is not on)', { choices: Object.keys(KINDS) }),
    flag('-y, --yes', 'do not ask'),
    flag('--dry-run', 'only show what would restart'),
    ...WAIT_FLAGS,
  ],
  async run(context, [reference = ''], flags) {
    const waiting = waitingFrom(context, flags);
    const found = await find(context, 'network', reference);
    const { moveNetwork } = context.client(SchedulingDefinition);
    const plan = await moveNetwork({ networkId: found.id, to: flags.text('to') ?? '', dryRun: true });
    const others = plan.networks.filter((name) => name !== nameOf(found));
    const total = plan.restarts.reduce((sum, { tasks }) => sum + tasks, 0);
    context.printAll([
      `Network ${nameOf(found)} moves to ${KINDS[plan.to]}${others.length > 0 ? `, and with it ${others.join(', ')}` : ''}.`,
      total > 0 ? `This restarts ${plural(total, 'task')}:` : 'No task restarts.',
      ...columns(plan.restarts.map(({ serviceName, tasks }) => ['', serviceName, plural(tasks, 'task')])),
      ...plan.warnings.map((warning) => toned(`Warning: ${warning}`, 'warn')),
    ]);
    if (plan.obstacles.length > 0) throw new CliError(`it cannot move: ${plan.obstacles.join('; ')}`, Exit.Conflict);
    if (flags.on('dry-run')) return;
    if (total > 0 && !flags.on('yes')) {
      if (!context.io.stdin.isTTY) throw usageError('nothing was moved: give --yes to go ahead');
      if (!/^y(es)?$/i.test((await ask(context.io, 'Go ahead? [y/N] ')).trim()))
        throw new CliError('nothing was moved');
    }
    const { restarts } = await moveNetwork({ networkId: found.id, to: plan.to, dryRun: false });
    const serviceIds = restarts.map(({ serviceId }) => serviceId);
    if (!waiting || serviceIds.length === 0) return;
    const [services, tasks, nodes] = await Promise.all([
      list(context, 'service', { idPrefixes: serviceIds }),
      list(context, 'task', { serviceIds }),
      list(context, 'node'),
    ]);
    const left = new Set(nodes.filter((node) => kindOfNode(node) !== plan.to).map(({ id }) => id));
    await showProgress(context, services, waiting, {
      leaving: new Set(tasks.filter(({ nodeId }) => left.has(nodeId)).map(({ id }) => id)),
    });
  },
};
