// Whether the scheduled backups of a service, or of the cluster, need attention.
import { nameOf } from '../../api/objects.js';
import type { BackupHealth } from '../../api/starling.js';
import { toMillis } from '../../api/time.js';
import { annotationsOf, BACKUPS, backupDueAt, CLUSTER } from '../backups.js';
import { policyOf } from '../labels.js';
import type { View } from '../view.js';

const GRACE_MS = 3_600_000;
const iso = (ms: number): string => new Date(ms).toISOString().replace(/\.\d+/, '');

export function backupOverdueAt(view: View, subject: string): number | undefined {
  const due = backupDueAt(view, subject);
  return due && due + GRACE_MS;
}

export function backupTrouble(view: View, subject: string, now: number): { cause: string; remedy: string } | undefined {
  const status = policyOf(annotationsOf(view, subject)).backupSchedule && BACKUPS.get(view, subject);
  if (!status) return undefined;
  const byHand = subject === CLUSTER ? 'swarmctl cluster backup --store' : 'swarmctl volume backup';
  const last = status.lastSuccess
    ? `the last good one is from ${iso(toMillis(status.lastSuccess))}`
    : 'there is none yet';
  if (status.held) {
    return {
      cause: 'its backups are on hold, since the cluster was restored and its volumes may be empty',
      remedy: `run swarmctl volume restore, or ${byHand} if the data is there`,
    };
  }
  if (status.error)
    return { cause: `a backup failed, and ${last}: ${status.error}`, remedy: `mend that, and run ${byHand}` };
  if (now < (backupOverdueAt(view, subject) ?? Infinity)) return undefined;
  return { cause: `a backup is over an hour late, and ${last}`, remedy: `see what holds up restic, or run ${byHand}` };
}

export function backupHealth(view: View, now: number): BackupHealth[] {
  return BACKUPS.all(view).map((resource) => {
    const subject = BACKUPS.nameOf(resource);
    const service = view.get('service', subject);
    return { service: service ? nameOf(service) : '', cause: '', remedy: '', ...backupTrouble(view, subject, now) };
  });
}
