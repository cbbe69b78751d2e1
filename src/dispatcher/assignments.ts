import { type AssignmentsMessage, AssignmentsMessage_Type } from '../api/swarmkit.js';
import { childController } from '../runtime/signals.js';
import type { Turnstile } from '../runtime/turnstile.js';
import { sleep } from '../runtime/waiting.js';
import type { Term } from '../store/term.js';
import { AssignmentSet } from './assignment-set.js';
import { Fetches, type SecretDrivers } from './driver-secrets.js';
import type { Pacer } from './pacer.js';
import type { Session } from './sessions.js';

/** How long the first message waits for secret drivers, since the node drops every secret that it leaves out. */
const DRIVER_TIMEOUT_MS = 3000;
const FIRST_MESSAGE_COST = 3;

interface Shared {
  readonly drivers: SecretDrivers;
  readonly pacer: Pacer;
  readonly turnstile: Turnstile;
}

/** Everything once, and then what changes. Each message names the one before it. */
export async function* streamAssignments(
  term: Term,
  { drivers, pacer, turnstile }: Shared,
  session: Session,
  signal: AbortSignal,
): AsyncGenerator<AssignmentsMessage> {
  const { nodeId } = session;
  const view = term.store.committed;
  const feed = session.open('work');
  const life = childController(signal);
  const fetches = new Fetches(drivers, life.signal, (taskId) => feed.mark(taskId));
  const set = new AssignmentSet(view, nodeId, fetches);
  try {
    await turnstile.pass(FIRST_MESSAGE_COST);
    feed.take();
    const ids = [...view.find('volume', 'node', nodeId), ...view.find('task', 'node', nodeId)].map(({ id }) => id);
    let all = set.update(ids);
    if (fetches.busy) {
      await Promise.race([fetches.settled(), sleep(term.runtime.clock, DRIVER_TIMEOUT_MS, life.signal)]);
      all = all.concat(set.update(fetches.answered()));
    }
    yield { type: AssignmentsMessage_Type.COMPLETE, appliesTo: '', resultsIn: '1', changes: all };
    for (let sent = 1; ; ) {
      await feed.changed(signal);
      await turnstile.pass();
      const changes = set.update(feed.take());
      if (changes.length === 0) continue;
      yield { type: AssignmentsMessage_Type.INCREMENTAL, appliesTo: `${sent}`, resultsIn: `${++sent}`, changes };
      await pacer.rest();
    }
  } finally {
    life.abort();
    session.close('work', feed);
  }
}
