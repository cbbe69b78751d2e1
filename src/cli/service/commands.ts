import type { Service } from '../../api/swarmkit.js';
import { networksOf } from '../../model/networks.js';
import type { Command } from '../command.js';
import type { Context } from '../context.js';
import { inspection } from '../listing.js';
import { find, list, namer } from '../lookup.js';
import { ALL_FLAG, taskTable } from '../task/table.js';
import { servicePage } from './describe.js';
import { exec } from './exec.js';
import { explain } from './explain.js';
import { ls, ps } from './listings.js';
import { logsCommand } from './logs.js';
import { history } from './revisions.js';
import { run } from './run.js';
import { type Counted, statusFields, withCounts } from './status.js';
import { abort, promote, rebalance } from './steering.js';
import { create, rollback, scale, update } from './write.js';

async function statusOf(context: Context, service: Service): Promise<Counted> {
  return (await withCounts(context, [service]))[0] as Counted;
}

const inspect = inspection({
  kind: 'service',
  flags: [ALL_FLAG],
  examples: ['service inspect web', 'service inspect web --format json'],
  extra: async (context, service) => statusFields(await statusOf(context, service)),
  async page(context, service, flags) {
    const networkIds = [
      ...networksOf(service.spec).map(({ target }) => target),
      ...(service.endpoint?.virtualIps.map(({ networkId }) => networkId) ?? []),
    ];
    const [status, networkName, tasks] = await Promise.all([
      statusOf(context, service),
      namer(context, 'network', networkIds),
      list(context, 'task', { serviceIds: [service.id] }).then((found) => taskTable(context, found, flags.on('all'))),
    ]);
    return [...servicePage(status, networkName), ...(tasks.length > 0 ? ['', ...tasks] : [])];
  },
});

export const commands: readonly Command[] = [
  create,
  ls,
  ps,
  update,
  inspect,
  logsCommand('service', 'web'),
  scale,
  run,
  rollback,
  history,
  exec,
  explain,
  promote,
  abort,
  rebalance,
  {
    name: 'remove',
    aliases: ['rm'],
    args: '<service...>',
    summary: 'Remove a service and stop its tasks',
    examples: ['service rm web'],
    run: (context, args) =>
      context.forEach(args, async (reference) => {
        await context.control.removeService({ serviceId: (await find(context, 'service', reference)).id });
        context.print(reference);
      }),
  },
];
