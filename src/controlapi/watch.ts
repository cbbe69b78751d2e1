import { type Binding, bind } from '../api/calls.js';
import { ApiError, Code, resourceExhausted } from '../api/errors.js';
import { WatchDefinition, type WatchMessage_Event } from '../api/swarmkit.js';
import { MAX_WATCHES } from '../model/limits.js';
import { childController } from '../runtime/signals.js';
import type { Term } from '../store/term.js';
import type { Change } from '../store/view.js';
import { redact } from './redaction.js';
import { actionOf, changeFilter } from './watch-selectors.js';

/** One message for each committed entry that has a matching change, stamped with that entry's index. */
export function watchService({ head, store }: Term): Binding {
  return bind(WatchDefinition, {
    async *watch({ entries, resumeFrom, includeOldObject }, call) {
      const filter = changeFilter(entries);
      const after = resumeFrom?.index;
      if (after !== undefined && after > store.index) {
        throw new ApiError(Code.OutOfRange, `version ${after} is in the future: the newest is ${store.index}`);
      }
      if (store.watcherCount >= MAX_WATCHES) throw resourceExhausted(`too many watches: the limit is ${MAX_WATCHES}`);
      const life = childController(call.signal, head.signal);
      try {
        const commits = store.watch({ signal: life.signal, after, filter });
        // Its version lets a client that has seen no event yet resume without a gap.
        yield { events: [], version: { index: after ?? store.index } };
        for await (const { index, changes } of commits) {
          yield { events: changes.map((change) => eventOf(change, includeOldObject)), version: { index } };
        }
        // A clean end would look as if nothing more had happened.
        head.signal.throwIfAborted();
      } finally {
        life.abort();
      }
    },
  });
}

function eventOf(change: Change, includeOldObject: boolean): WatchMessage_Event {
  const { kind, before, after } = change;
  const object = after ?? before;
  return {
    action: actionOf(change),
    object: object && { [kind]: redact(kind, object) },
    oldObject: includeOldObject && before && after ? { [kind]: redact(kind, before) } : undefined,
  };
}
