// Looks at the cluster again whenever it changes, through the Watch API.
import { Code, hasCode, messageOf } from '../api/errors.js';
import type { Kind } from '../api/objects.js';
import { SelectBy, WatchActionKind, WatchDefinition, WatchRequest } from '../api/swarmkit.js';
import { systemClock } from '../runtime/clock.js';
import { childController } from '../runtime/signals.js';
import { sleep, Wakeup } from '../runtime/waiting.js';
import type { Context } from './context.js';

export type Interest = Kind | { readonly kind: Kind; readonly by: Partial<SelectBy> };

/** What a look decides: to stop, or to look again at the next change, and at the latest after some time. */
export type Verdict = 'done' | { readonly againInMs?: number };

const ANY_ACTION =
  WatchActionKind.WATCH_ACTION_CREATE | WatchActionKind.WATCH_ACTION_UPDATE | WatchActionKind.WATCH_ACTION_REMOVE;
const MIN_PAUSE_MS = 50;
const RETRY_MS = 300;
const GIVE_UP_MS = 30_000;

const isPassing = (error: unknown): boolean =>
  hasCode(error, Code.Unavailable, Code.DeadlineExceeded, Code.Canceled, Code.Aborted, Code.ResourceExhausted);

/** Calls `look` now and after changes, until it is done. It rides out a change of leader or a restart of swarmd. */
export async function follow(
  context: Context,
  interests: readonly Interest[],
  look: () => Promise<Verdict>,
): Promise<void> {
  const life = childController(context.signal);
  const { signal } = life;
  const wakeup = new Wakeup();
  let refusal: unknown;
  let failingSince: number | undefined;
  let watching: Promise<void> | undefined;
  try {
    for (;;) {
      signal.throwIfAborted();
      if (refusal) throw refusal;
      const started = systemClock.monotonic();
      let verdict: Verdict;
      try {
        verdict = await look();
        failingSince = undefined;
      } catch (error) {
        if (!watching || !isPassing(error) || signal.aborted) throw error;
        failingSince ??= started;
        if (systemClock.monotonic() - failingSince > GIVE_UP_MS) throw error;
        if (failingSince === started && !context.interactive) context.notice(`Retrying: ${messageOf(error)}`);
        verdict = { againInMs: RETRY_MS };
      }
      if (verdict === 'done') return;
      // A watch opens with an empty message, so nothing between the first look and its start is missed.
      watching ??= watch(context, interests, wakeup, signal).catch((error: unknown) => {
        refusal = error;
        wakeup.wake();
      });
      const timer =
        verdict.againInMs === undefined ? undefined : systemClock.after(verdict.againInMs, () => wakeup.wake());
      // A busy cluster changes all the time. Resting as long as the look took keeps the load on it bounded.
      await sleep(systemClock, Math.max(MIN_PAUSE_MS, Math.min(5000, systemClock.monotonic() - started)), signal);
      await wakeup.wait(signal);
      timer?.cancel();
    }
  } finally {
    life.abort();
  }
}

async function watch(
  context: Context,
  interests: readonly Interest[],
  wakeup: Wakeup,
  signal: AbortSignal,
): Promise<void> {
  const entries = interests.map((interest) =>
    typeof interest === 'string'
      ? { kind: interest, action: ANY_ACTION }
      : { kind: interest.kind, action: ANY_ACTION, filters: [SelectBy.create(interest.by)] },
  );
  while (!signal.aborted) {
    try {
      for await (const _ of context.client(WatchDefinition).watch(WatchRequest.create({ entries }), { signal })) {
        wakeup.wake();
      }
    } catch (error) {
      if (!isPassing(error)) throw error;
    }
    wakeup.wake();
    await sleep(systemClock, RETRY_MS, signal);
  }
}
