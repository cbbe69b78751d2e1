// Apart from the other commands, since the listings have a small program of their own: see scripts/bundle.js.
import { notFound } from '../../api/errors.js';
import { labelsOf, nameOf, own } from '../../api/objects.js';
import type { Service } from '../../api/swarmkit.js';
import { titleOf } from '../../model/assess/words.js';
import { STACK_LABEL } from '../../model/labels.js';
import type { Command } from '../command.js';
import type { Context } from '../context.js';
import { listing } from '../listing.js';
import { list } from '../lookup.js';
import { toned } from '../output/text.js';
import { sortByName } from '../output/units.js';
import { serviceListing, withCounts } from '../service/status.js';
import { taskListing } from '../task/table.js';

async function servicesOf(context: Context, [name = '']: string[]): Promise<Service[]> {
  const services = name ? await list(context, 'service', { labels: { [STACK_LABEL]: name } }) : [];
  if (services.length === 0 && !context.flags.on('watch')) throw notFound(`stack ${name} not found`);
  return services;
}

interface Summary {
  name: string;
  services: number;
  runningTasks: number;
  desiredTasks: number;
  /** The services that a person should look at. */
  needAttention: { name: string; title: string }[];
}

export const ls = listing<Summary>({
  name: 'ls',
  aliases: ['list'],
  summary: 'List stacks',
  examples: ['stack ls'],
  header: ['Name', 'Services', 'Tasks', 'Needs Attention'],
  watches: ['service', 'task', 'node'],
  filters: { name: ({ name }, value) => name.startsWith(value) },
  async read(context) {
    const stacks = new Map<string, Summary>();
    for (const { service, counts, assessment } of await withCounts(
      context,
      await list(context, 'service', { labels: { [STACK_LABEL]: '' } }),
    )) {
      const name = own(labelsOf(service), STACK_LABEL) ?? '';
      const summary = stacks.get(name) ?? { name, services: 0, runningTasks: 0, desiredTasks: 0, needAttention: [] };
      summary.services++;
      summary.runningTasks += counts.runningTasks;
      summary.desiredTasks += counts.desiredTasks;
      if (assessment.needsAttention) summary.needAttention.push({ name: nameOf(service), title: titleOf(assessment) });
      stacks.set(name, summary);
    }
    return sortByName([...stacks.values()], ({ name }) => name);
  },
  id: ({ name }) => name,
  cells: ({ name, services, runningTasks, desiredTasks, needAttention }) => [
    name,
    String(services),
    toned(`${runningTasks}/${desiredTasks}`, needAttention.length > 0 ? 'warn' : undefined),
    toned(
      sortByName(needAttention, (each) => each.name)
        .map((each) => `${each.name}: ${each.title}`)
        .join(', '),
      'warn',
    ),
  ],
  json: (summary) => summary,
});

export const ps = taskListing({
  style: 'ps',
  name: 'ps',
  args: '<stack>',
  summary: "List a stack's tasks, with their history and errors",
  examples: ['stack ps shop'],
  async tasks(context, args) {
    const serviceIds = (await servicesOf(context, args)).map(({ id }) => id);
    return serviceIds.length > 0 ? list(context, 'task', { serviceIds }) : [];
  },
});

export const services = serviceListing(
  { name: 'services', args: '<stack>', summary: "List a stack's services", examples: ['stack services shop'] },
  servicesOf,
);

export const commands: readonly Command[] = [ls, ps, services];
