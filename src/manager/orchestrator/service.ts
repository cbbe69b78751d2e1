import { unsavedFallback } from '../../model/rollout.js';
import { isJob } from '../../model/tasks.js';
import { reconcileJob } from './jobs.js';
import type { Context, Plan } from './plan.js';
import { scale } from './replicated.js';
import { rollOut } from './rollout.js';
import type { Slots } from './slot-index.js';

/** The decisions that concern a service as a whole. Each of its slots must be reconciled first. */
export function reconcileService(context: Context, slots: Slots): Plan {
  const { spec } = context.service;
  const fallback = unsavedFallback(context.view, context.service, context.rollout);
  if (fallback) return { edits: [{ do: 'save-fallback', fallback }] };
  if (isJob(spec)) return reconcileJob(context, slots);
  // Scaling comes first, so that no task is updated only to be removed.
  const edits = spec?.replicated ? scale(context, slots, spec.replicated.replicas) : [];
  return edits.length > 0 ? { edits } : rollOut(context, slots);
}
