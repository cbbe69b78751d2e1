// Lists the backups in a store.
import { type BackupEntry, BackupsDefinition } from '../../api/starling.js';
import type { Command } from '../command.js';
import { listing } from '../listing.js';
import { ago, timeText } from '../output/units.js';
import { AS_LONG_AS_IT_TAKES, STORE_FLAG, shortId } from './backup.js';

export const backups: Command = listing<BackupEntry>({
  name: 'backups',
  args: '[volume]',
  summary: 'List the backups of a volume, or of all volumes and the cluster, oldest first',
  examples: ['volume backups', 'volume backups db_data'],
  flags: [STORE_FLAG],
  header: ['ID', 'Volume', 'Node', 'Taken', 'Age'],
  watches: ['resource'],
  filters: { node: ({ hostname }, value) => hostname === value },
  async read(context, [volume = ''], flags) {
    const request = { volume, store: flags.text('store') ?? '' };
    return (await context.client(BackupsDefinition).listBackups(request, AS_LONG_AS_IT_TAKES)).backups;
  },
  id: shortId,
  cells: (each) => [
    shortId(each),
    each.volume || '(cluster)',
    each.hostname,
    timeText(each.takenAt),
    ago(each.takenAt),
  ],
  json: (each) => ({ ...each, takenAt: timeText(each.takenAt) }),
});
