import { LocalNodeDefinition } from '../../api/starling.js';
import { type Command, flag } from '../command.js';
import { plural } from '../output/units.js';

/** swarmd gives up sooner. */
const TIMEOUT_MS = 110_000;

export const prepareStop: Command = {
  name: 'prepare-stop',
  summary: "Take this node's tasks out of rotation, before its Engine or its host stops",
  examples: ['node prepare-stop', 'node prepare-stop --shutdown'],
  flags: [flag('--shutdown', 'the host is going down, so also have its tasks replaced, and wait until they stop')],
  async run(context, _, flags) {
    const { tasksLeft } = await context
      .client(LocalNodeDefinition)
      .prepareStop({ shutdown: flags.on('shutdown') }, { timeoutMs: TIMEOUT_MS });
    if (tasksLeft > 0)
      context.notice(`Warning: ${plural(tasksLeft, 'task')} did not move, and will stop with the host`);
  },
};
