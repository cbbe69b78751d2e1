import type { Command } from '../command.js';
import { find, list } from '../lookup.js';
import { taskListing } from '../task/table.js';
import { serviceListing } from './status.js';

export const ls = serviceListing(
  {
    name: 'ls',
    aliases: ['list'],
    summary: 'List services',
    examples: ['service ls', 'service ls --watch', 'service ls --filter label=team=web --format json'],
  },
  (context) => list(context, 'service'),
);

export const ps = taskListing({
  style: 'ps',
  name: 'ps',
  args: '[service...]',
  summary: 'List the tasks of services, with their history and errors',
  examples: ['service ps web', 'service ps web --filter desired-state=running'],
  async tasks(context, args) {
    const services = await Promise.all(args.map((service) => find(context, 'service', service)));
    return list(context, 'task', { serviceIds: services.map(({ id }) => id) });
  },
});

export const commands: readonly Command[] = [ls, ps];
