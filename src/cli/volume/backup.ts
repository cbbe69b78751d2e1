// Backs up a local volume now.
import type { CallOptions } from '../../api/calls.js';
import { type BackupEntry, BackupsDefinition } from '../../api/starling.js';
import { type Command, type Flag, flag } from '../command.js';
import type { Context } from '../context.js';
import { usageError } from '../errors.js';
import type { Flags } from '../flags.js';
import { find } from '../lookup.js';

export const STORE_FLAG: Flag = flag(
  '--store <secret>',
  "the secret that says where backups are (default: the labels' or starling-backup)",
);
/** The node has its own limit. */
export const AS_LONG_AS_IT_TAKES: CallOptions = { timeoutMs: undefined };

export const shortId = ({ id }: BackupEntry): string => id.slice(0, 8);

export async function nodeIdIn(context: Context, flags: Flags): Promise<string> {
  const node = flags.text('node');
  return node === undefined ? '' : (await find(context, 'node', node)).id;
}

/** With no volume, of the cluster. */
export async function createBackup(context: Context, volume: string, nodeId: string, store: string): Promise<void> {
  const { backups } = await context
    .client(BackupsDefinition)
    .createBackup({ volume, nodeId, store }, AS_LONG_AS_IT_TAKES);
  for (const each of backups)
    context.print(`Saved ${each.volume ? `${each.volume} of ${each.hostname}` : 'the cluster'} as ${shortId(each)}.`);
}

export const backup: Command = {
  name: 'backup',
  args: '<volume>',
  summary: 'Back up a local volume now, with the others that its service backs up',
  examples: ['volume backup db_data', 'volume backup --node n2 --store offsite db_data'],
  flags: [flag('--node <node>', "back up only this volume, and only this node's copy"), STORE_FLAG],
  async run(context, [volume = ''], flags) {
    if (!volume) throw usageError('name the volume to back up');
    await createBackup(context, volume, await nodeIdIn(context, flags), flags.text('store') ?? '');
  },
};
