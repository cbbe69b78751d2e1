import { LocalVolumesDefinition } from '../../api/starling.js';
import { type Command, flag } from '../command.js';

export const release: Command = {
  name: 'release',
  args: '<name>',
  summary: "Let a local volume's tasks start without its data. Nothing is deleted",
  examples: ['volume release shop_db'],
  flags: [flag('--on <node>', 'which copy, if replicas on several nodes each have one')],
  async run(context, [name = ''], flags) {
    await context.client(LocalVolumesDefinition).releaseVolume({ name, node: flags.text('on') ?? '' });
    context.print(name);
  },
};
