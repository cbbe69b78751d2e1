// Volumes whose changed `driver_opts` could not be applied. A report counts for as long as its task is wanted.
import { type IgnoredOptions, StoredIgnoredOptions } from '../../api/starling.js';
import { hostnameOf } from '../nodes.js';
import { Records } from '../records.js';
import { hasEnded, isWanted } from '../tasks.js';
import type { View } from '../view.js';

/** By a service's ID. */
export const IGNORED_OPTIONS = new Records('starling.ignored-options', 'StoredIgnoredOptions', StoredIgnoredOptions);

export function ignoredOptionsOf(view: View, serviceId: string): IgnoredOptions[] {
  return (IGNORED_OPTIONS.get(view, serviceId)?.reports ?? []).filter(({ taskId }) => {
    const task = view.get('task', taskId);
    return task && isWanted(task) && !hasEnded(task);
  });
}

export function ignoredOptionsTrouble(view: View, serviceId: string): { cause: string; remedy: string } | undefined {
  const [report] = ignoredOptionsOf(view, serviceId);
  const node = report && view.get('node', view.get('task', report.taskId)?.nodeId ?? '');
  if (!report || !node) return undefined;
  return {
    cause: `the volume ${report.volume} on ${hostnameOf(node)} keeps its old settings (${report.names.join(', ')}), since new ones would lose or hide its data`,
    remedy: 'give the volume a new name and copy its data there, or put the old driver_opts back',
  };
}
