// Fills a local volume from a backup.
import { BackupsDefinition } from '../../api/starling.js';
import { type Command, flag } from '../command.js';
import { timeText } from '../output/units.js';
import { AS_LONG_AS_IT_TAKES, nodeIdIn, STORE_FLAG, shortId } from './backup.js';

export const restore: Command = {
  name: 'restore',
  args: '<volume>',
  summary: 'Restore a local volume that no task uses, on any node. What it held is kept under another name',
  examples: [
    'volume restore db_data',
    'volume restore --node n2 --backup 1f2e3d4c db_data',
    'volume restore --node n2 --from db_data trial',
  ],
  flags: [
    flag('--node <node>', 'where to restore it (default: where it is)'),
    flag('--backup <id>', 'which backup (default: the newest)'),
    flag('--from <volume>', "take another volume's backup"),
    STORE_FLAG,
  ],
  async run(context, [volume = ''], flags) {
    const [store = '', backupId = '', fromVolume = ''] = ['store', 'backup', 'from'].map((name) => flags.text(name));
    const request = { volume, nodeId: await nodeIdIn(context, flags), store, backupId, fromVolume };
    const { backup, keptAs } = await context.client(BackupsDefinition).restoreVolume(request, AS_LONG_AS_IT_TAKES);
    if (backup) context.print(`Restored ${volume} from ${shortId(backup)}, taken at ${timeText(backup.takenAt)}.`);
    if (keptAs)
      context.notice(`What it held is now the volume ${keptAs} on that node. Remove it there with docker volume rm.`);
  },
};
