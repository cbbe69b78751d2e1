// Tells agents which services to measure, so that a cluster with no autoscaling measures nothing.

import type { UsageWanted } from '../../api/starling.js';
import type { Service } from '../../api/swarmkit.js';
import { autoscales } from '../../model/labels.js';
import { childController, Listeners } from '../../runtime/signals.js';
import { Wakeup } from '../../runtime/waiting.js';
import type { Term } from '../../store/term.js';

const REPORT_PERIOD_MS = 5000;

export function isAutoscaled(service: Service | undefined): boolean {
  return autoscales(service?.spec);
}

/** Returns the handler of one agent's stream. */
export function usageWanted({ store, head }: Term): (signal: AbortSignal) => AsyncIterable<UsageWanted> {
  const ids = new Set(store.committed.all('service').flatMap((service) => (isAutoscaled(service) ? [service.id] : [])));
  const onChange = new Listeners();
  store.onCommit(({ changes }) => {
    for (const change of changes) {
      if (change.kind !== 'service' || isAutoscaled(change.after) === ids.has(change.id)) continue;
      if (!ids.delete(change.id)) ids.add(change.id);
      onChange.emit();
    }
  }, head.signal);

  return async function* (callSignal) {
    const stream = childController(callSignal, head.signal);
    const changed = new Wakeup();
    onChange.add(() => changed.wake(), stream.signal);
    try {
      while (!stream.signal.aborted) {
        yield { serviceIds: [...ids], periodMs: REPORT_PERIOD_MS };
        await changed.wait(stream.signal);
      }
      head.signal.throwIfAborted();
    } finally {
      stream.abort();
    }
  };
}
