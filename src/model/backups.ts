// Backups with restic: where they go, what is known of the scheduled ones, and when the next is due.
import { failedPrecondition } from '../api/errors.js';
import { nameOf } from '../api/objects.js';
import { StoredBackupStatus } from '../api/starling.js';
import type { Annotations } from '../api/swarmkit.js';
import { toMillis } from '../api/time.js';
import { nextTick } from './cron.js';
import { policyOf, resolveService } from './labels.js';
import { Records } from './records.js';
import { clusterOf, type View } from './view.js';

/** By a service's ID, or `CLUSTER`. Only what has a schedule has a record. */
export const BACKUPS = new Records('starling.backup', 'StoredBackupStatus', StoredBackupStatus);
export const CLUSTER = 'cluster';
export const DEFAULT_STORE = 'starling-backup';
const RETRY_MS = 15 * 60_000;

export const backupStatus = (fields: Partial<StoredBackupStatus>): StoredBackupStatus => ({
  ...StoredBackupStatus.create({ format: 1 }),
  ...fields,
});

export function annotationsOf(view: View, subject: string): Annotations | undefined {
  return (subject === CLUSTER ? clusterOf(view) : view.get('service', subject))?.spec?.annotations;
}

/** Undefined while the schedule rests: after a restore, and for a service that is scaled to zero. */
export function backupDueAt(view: View, subject: string): number | undefined {
  const { backupSchedule, backupTimezone = 'UTC' } = policyOf(annotationsOf(view, subject));
  const status = backupSchedule ? BACKUPS.get(view, subject) : undefined;
  if (!backupSchedule || !status || status.held) return undefined;
  if (view.get('service', subject)?.spec?.replicated?.replicas === 0) return undefined;
  if (!status.error) return nextTick(backupSchedule, backupTimezone, toMillis(status.since));
  const failedAt = toMillis(status.failedAt);
  return Math.min(nextTick(backupSchedule, backupTimezone, failedAt) ?? Infinity, failedAt + RETRY_MS);
}

export interface BackupStore {
  /** The secret's. */
  readonly name: string;
  readonly environment: Record<string, string>;
  /** It is kept from workers, which know the rest. */
  readonly clusterKey: string | undefined;
}

/** Others, such as RESTIC_PASSWORD_COMMAND, would let a secret run programs on a host. */
export const STORE_VARIABLES = [
  'RESTIC_REPOSITORY',
  'RESTIC_PASSWORD',
  'AWS_ACCESS_KEY_ID',
  'AWS_SECRET_ACCESS_KEY',
  'AWS_SESSION_TOKEN',
  'AWS_DEFAULT_REGION',
];
const CLUSTER_KEY = 'SWARM_BACKUP_KEY';
const MAX_STORE_BYTES = 16 * 1024;

export const isRepository = (text: string): boolean => /^(\/|s3:\S)/.test(text);

/** Lines of NAME=value. No error quotes the text, any part of which may be a password. */
export function parseStore(name: string, text: string): BackupStore {
  const refuse = (why: string): Error => failedPrecondition(`the secret ${name} is no backup store: ${why}`);
  if (text.length > MAX_STORE_BYTES) throw refuse(`it is over ${MAX_STORE_BYTES} bytes`);
  const known = [...STORE_VARIABLES, CLUSTER_KEY];
  const values: Record<string, string> = {};
  for (const [index, line] of text.split(/\r\n|\r|\n/).entries()) {
    if (/^\s*(#|$)/.test(line)) continue;
    const [, key = '', given = ''] = /^\s*(?:export\s+)?(\w+)\s*=([^\0]*)$/.exec(line) ?? [];
    if (!known.includes(key)) throw refuse(`line ${index + 1} must be NAME=value, with one of ${known.join(', ')}`);
    if (key in values) throw refuse(`line ${index + 1} sets ${key} again`);
    if (/\s#/.test(given) && !/^(["']).*\1$/s.test(given.trim()))
      throw refuse(`line ${index + 1} may end in a comment: give that its own line, or quote the value`);
    values[key] = given.trim().replace(/^(["'])(.*)\1$/s, '$2');
  }
  const { [CLUSTER_KEY]: clusterKey, ...environment } = values;
  if (!isRepository(environment.RESTIC_REPOSITORY ?? ''))
    throw refuse('it needs RESTIC_REPOSITORY, as an absolute folder or as s3:URL');
  if (!environment.RESTIC_PASSWORD) throw refuse('it needs RESTIC_PASSWORD');
  return { name, environment, clusterKey };
}

/** The store that is named, or else that of the labels, the cluster's or the default. */
export function storeFor(view: View, named: string, annotations: Annotations | undefined): BackupStore {
  const name =
    named || (policyOf(annotations).backupStore ?? policyOf(annotationsOf(view, CLUSTER)).backupStore ?? DEFAULT_STORE);
  const secret = resolveService(name, annotations, (meaning) => view.byName('secret', meaning));
  if (!secret) throw failedPrecondition(`there is no secret ${name}, which must say where backups go`);
  if (secret.spec?.driver)
    throw failedPrecondition(`the secret ${name} comes from a driver, so it cannot be a backup store`);
  return parseStore(nameOf(secret), String(secret.spec?.data ?? ''));
}
