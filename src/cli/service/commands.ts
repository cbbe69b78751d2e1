import type { Service } from '../../api/swarmkit.js';
import { networksOf } from '../../model/networks.js';
import type { Command } from '../command.js';
import type { Context } from '../context.js';
import { inspection } from '../listing.js';
import { find, list, namer } from '../lookup.js';
import { ALL_FLAG, taskListing, taskTable } from '../task/table.js';
import { servicePage } from './describe.js';
import { exec } from './exec.js';
import { explain } from './explain.js';
import { logsCommand } from './logs.js';
import { history } from './revisions.js';
import { run } from './run.js';
import { type Counted, serviceListing, statusFields, withCounts } from './status.js';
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
  serviceListing(
    {
      name: 'ls',
      aliases: ['list'],
      summary: 'List services',
      examples: ['service ls', 'service ls --watch', 'service ls --filter label=team=web --format json'],
    },
    (context) => list(context, 'service'),
  ),
  taskListing({
    style: 'ps',
    name: 'ps',
    args: '[service...]',
    summary: 'List the tasks of services, with their history and errors',
    examples: ['service ps web', 'service ps web --filter desired-state=running'],
    async tasks(context, args) {
      const services = await Promise.all(args.map((service) => find(context, 'service', service)));
      return list(context, 'task', { serviceIds: services.map(({ id }) => id) });
    },
  }),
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
