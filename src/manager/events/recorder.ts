// Stores the history while this manager leads. It writes behind the calls that it records, so none waits for it.
import { displayName } from '../../model/events/describe.js';
import { appendEvents, LANES } from '../../model/events/pages.js';
import { Mutex } from '../../runtime/mutex.js';
import { onAbort } from '../../runtime/signals.js';
import { supervise } from '../../runtime/supervise.js';
import { sleep, Wakeup } from '../../runtime/waiting.js';
import type { EventHistory } from '../../store/event-history.js';
import type { Term } from '../../store/term.js';
import { Authors } from './authors.js';

/** Who made a change is known here alone, so that is stored soon. Every manager knows all about the rest. */
const CHANGES_WAIT_MS = 100;
/** Also for the later changes of a burst, since each write is an entry on every manager. */
const OTHERS_WAIT_MS = 500;
const EVENTS_PER_WRITE = 250;

export class EventRecorder {
  readonly authors = new Authors();
  readonly #writing = new Mutex();

  constructor(
    private readonly term: Term,
    private readonly history: EventHistory,
  ) {
    const { runtime, head, nodeId, membership } = term;
    head.addStage(this.authors);
    history.authorOf = (change, asked) => this.authors.authorOf(change, asked);
    onAbort(head.signal, () => {
      history.authorOf = undefined;
    });
    const node = head.get('node', nodeId);
    if (node && membership.members().length > 1) {
      const name = displayName(node);
      history.add({ kind: 'node', action: 'lead', id: nodeId, nodeId, name, text: 'became the leader', tone: 'held' });
    }
    const wakeup = new Wakeup();
    history.changed.add(() => wakeup.wake(), head.signal);
    void supervise(runtime, 'event history', head.signal, () => this.#run(wakeup));
  }

  /** Resolves once every event so far is stored. */
  flush(): Promise<void> {
    const { head, runtime } = this.term;
    return this.#writing.run(async () => {
      const events = this.history.unstored();
      for (let at = 0; at < events.length; at += EVENTS_PER_WRITE)
        await head.transact((tx) => appendEvents(tx, runtime.random, events.slice(at, at + EVENTS_PER_WRITE)));
    });
  }

  async #run(wakeup: Wakeup): Promise<void> {
    const { signal } = this.term.head;
    const { clock } = this.term.runtime;
    let storedChangesAt = Number.NEGATIVE_INFINITY;
    const isDue = (): boolean =>
      this.history.countUnstored('changes') >=
      (clock.monotonic() - storedChangesAt < OTHERS_WAIT_MS ? EVENTS_PER_WRITE : 1);
    while (!signal.aborted) {
      if (!LANES.some((lane) => this.history.hasUnstored(lane))) {
        await wakeup.wait(signal);
        continue;
      }
      let waited = 0;
      do {
        await sleep(clock, CHANGES_WAIT_MS, signal);
        waited += CHANGES_WAIT_MS;
      } while (waited < OTHERS_WAIT_MS && !isDue());
      if (this.history.hasUnstored('changes')) storedChangesAt = clock.monotonic();
      if (!signal.aborted) await this.flush();
    }
  }
}
