// Global services and global jobs: one slot for each node.

import { toMillis } from '../../api/time.js';
import { meetsConstraints } from '../../model/constraints.js';
import { policyOf } from '../../model/labels.js';
import { takesNewTasks } from '../scheduler/filters.js';
import type { Context, SlotKey } from './plan.js';

/** Whether a vacant slot is a node's that should have a task. */
export function wantsTaskOn({ view, service }: Context, key: SlotKey): boolean {
  const node = typeof key === 'string' ? view.get('node', key) : undefined;
  if (!node || !takesNewTasks(node) || !meetsConstraints(service.spec?.task?.placement, node)) return false;
  if (!policyOf(service.spec?.annotations).cron) return true;
  // A node that joins between two ticks waits for the next.
  const tick = service.jobStatus?.lastExecution;
  return tick !== undefined && toMillis(node.meta?.createdAt) <= toMillis(tick);
}
