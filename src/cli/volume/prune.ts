import { LocalVolumesDefinition } from '../../api/starling.js';
import { type Command, flag } from '../command.js';
import { CliError } from '../errors.js';

/** Deleting many files takes long. */
const TIMEOUT_MS = 3_600_000;

export const prune: Command = {
  name: 'prune',
  args: '<name...>',
  summary: 'Delete the old copies of a local volume. The newest is kept',
  examples: ['volume prune shop_db', 'volume prune shop_db --on node-1'],
  flags: [flag('--on <node>', 'only the copy on this node')],
  run: (context, names, flags) =>
    context.forEach(names, async (name) => {
      const request = { name, node: flags.text('on') ?? '' };
      const client = context.client(LocalVolumesDefinition);
      const { removed, errors } = await client.pruneVolume(request, { timeoutMs: TIMEOUT_MS });
      for (const { hostname } of removed) context.print(`Pruned the copy of ${name} on ${hostname}`);
      if (errors.length > 0) throw new CliError(`an old copy of ${name} is still there: ${errors.join('; ')}`);
      if (removed.length === 0) context.print(`${name} has no old copy`);
    }),
};
