import { type Binding, bind, type Call } from '../api/calls.js';
import { ApiError, Code, resourceExhausted } from '../api/errors.js';
import { WatchDefinition, type WatchMessage, type WatchMessage_Event, type WatchRequest } from '../api/swarmkit.js';
import { MAX_WATCHES } from '../model/limits.js';
import { childController } from '../runtime/signals.js';
import type { Store } from '../store/store.js';
import type { Term } from '../store/term.js';
import type { Change } from '../store/view.js';
import { redact } from './redaction.js';
import { actionOf, changeFilter } from './watch-selectors.js';

export function watchService({ head, store }: Term): Binding {
  return bind(WatchDefinition, {
    async *watch(request, call) {
      const after = request.resumeFrom?.index;
      if (after !== undefined && after > store.index) {
        throw new ApiError(Code.OutOfRange, `version ${after} is in the future: the newest is ${store.index}`);
      }
      if (store.watcherCount >= MAX_WATCHES) throw resourceExhausted(`too many watches: the limit is ${MAX_WATCHES}`);
      yield* follow(store, head.signal, request, call);
    },
  });
}

/** For the parts of a manager's own process. Its store may be behind the leader's, so a future version is waited for. */
export function ownWatchService(store: Store, signal: AbortSignal): Binding {
  return bind(WatchDefinition, { watch: (request, call) => follow(store, signal, request, call) });
}

/** One message for each committed entry that has a matching change, stamped with that entry's index. */
async function* follow(
  store: Store,
  signal: AbortSignal,
  { entries, resumeFrom, includeOldObject }: WatchRequest,
  call: Call,
): AsyncGenerator<WatchMessage> {
  const filter = changeFilter(entries);
  const after = resumeFrom?.index;
  const life = childController(call.signal, signal);
  try {
    const commits = store.watch({ signal: life.signal, after, filter });
    // Its version lets a client that has seen no event yet resume without a gap.
    yield { events: [], version: { index: after ?? store.index } };
    for await (const { index, changes } of commits) {
      yield { events: changes.map((change) => eventOf(change, includeOldObject)), version: { index } };
    }
    // A clean end would look as if nothing more had happened.
    signal.throwIfAborted();
  } finally {
    life.abort();
  }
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
