// Backups, and the other commands that keep a cluster recoverable.
import { existsSync } from 'node:fs';
import { open, rename, rm } from 'node:fs/promises';
import { errnoOf } from '../../api/errors.js';
import { SecurityDefinition } from '../../api/starling.js';
import { toDuration, toMillis } from '../../api/time.js';
import { decodeText, readFile, reasonOf } from '../../compose/notation/files.js';
import { milliseconds } from '../../compose/notation/values.js';
import { type Command, flag } from '../command.js';
import type { Context } from '../context.js';
import { CliError, Exit, usageError } from '../errors.js';
import { sizeText, timeText } from '../output/units.js';
import { createBackup } from '../volume/backup.js';

/** Nothing takes the place of an older backup until it is whole and on the disk. */
async function saveBackup(context: Context, file: string, key: string): Promise<{ size: number; newKey: string }> {
  const partial = `${file}.${process.pid}.tmp`;
  const saved = { size: 0, newKey: '' };
  try {
    const handle = await open(partial, 'wx', 0o600);
    try {
      for await (const chunk of context.client(SecurityDefinition).backup({ key })) {
        await handle.appendFile(chunk.data);
        saved.size += chunk.data.length;
        saved.newKey ||= chunk.key;
      }
      await handle.sync();
    } finally {
      await handle.close();
    }
    await rename(partial, file);
    return saved;
  } catch (error) {
    await rm(partial, { force: true }).catch(() => {});
    throw errnoOf(error) ? new CliError(`cannot write ${file}: ${reasonOf(error)}`) : error;
  }
}

const HOUR_MS = 3_600_000;

export const recoveryCommands: readonly Command[] = [
  {
    name: 'backup',
    args: '[file]',
    summary: 'Save an encrypted backup of the running cluster. With no key given, it prints a new one',
    examples: ['cluster backup monday.backup > backup.key', 'cluster backup --key-file backup.key tuesday.backup'],
    flags: [
      flag('--key-file <file>', 'encrypt with the key in this file (default: $SWARM_BACKUP_KEY)'),
      flag('-f, --force', 'replace the file, under a new key'),
      flag('--store', "save it in the cluster's backup store, and not in a file"),
    ],
    async run(context, [file = ''], flags) {
      if (flags.on('store') === Boolean(file)) throw usageError('give either a file or --store');
      if (!file && (flags.has('key-file') || flags.has('force')))
        throw usageError("--store takes its key from the store's secret");
      if (!file) return createBackup(context, '', '', '');
      const keyFile = flags.text('key-file');
      const key = (
        keyFile === undefined ? (context.io.env.SWARM_BACKUP_KEY ?? '') : decodeText(readFile(keyFile))
      ).trim();
      if (keyFile !== undefined && !key) throw usageError(`${keyFile} holds no key`);
      if (!key && !flags.on('force') && existsSync(file)) {
        throw new CliError(
          `${file} exists, and its key would not open the new backup: give --key-file or --force`,
          Exit.Conflict,
        );
      }
      const { size, newKey } = await saveBackup(context, file, key);
      context.notice(`Saved ${sizeText(size)}. To restore it: swarmd --restore ${file} --restore-key KEY`);
      if (key) return;
      context.notice('The cluster does not keep its key, so store this apart from the file:');
      context.print(newKey);
    },
  },
  {
    name: 'readmit',
    summary: 'Let nodes whose certificates have expired renew them, for a while',
    examples: ['cluster readmit', 'cluster readmit --for 0s'],
    flags: [flag('--for <duration>', 'for how long, or 0s to stop (default: 1h)')],
    async run(context, _, flags) {
      const ms = flags.parsed('for', milliseconds) ?? HOUR_MS;
      const { until } = await context.client(SecurityDefinition).readmitExpired({ duration: toDuration(ms) });
      context.print(
        ms > 0 && toMillis(until) > 0
          ? `Expired certificates are renewed until ${timeText(until)}.`
          : 'Expired certificates are refused.',
      );
    },
  },
  {
    name: 'rotate-data-key',
    summary: "Replace the key that encrypts each manager's log",
    examples: ['cluster rotate-data-key'],
    async run(context) {
      await context.client(SecurityDefinition).rotateDataKey({});
      context.print('Each manager now changes its data key.');
    },
  },
];
