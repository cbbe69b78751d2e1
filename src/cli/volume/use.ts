import { LocalVolumesDefinition } from '../../api/starling.js';
import { type Command, flag } from '../command.js';
import { usageError } from '../errors.js';

export const use: Command = {
  name: 'use',
  args: '<name>',
  summary: "Make one node's copy of a local volume the one that counts, and send its tasks there",
  examples: ['volume use shop_db --on node-1'],
  flags: [flag('--on <node>', 'the node that has the copy')],
  async run(context, [name = ''], flags) {
    const node = flags.text('on');
    if (!node) throw usageError('say which copy to use, with --on NODE');
    await context.client(LocalVolumesDefinition).useVolume({ name, node });
    context.print(name);
  },
};
