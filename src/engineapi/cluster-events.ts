// One watch of the cluster, shared by every client of `/events`, and the cluster's history for `--since`.

import type { Channel } from '../api/calls.js';
import { Code, hasCode, messageOf } from '../api/errors.js';
import { type ClusterEvent, EventsDefinition } from '../api/starling.js';
import { SelectBy, type Version, WatchActionKind, WatchDefinition } from '../api/swarmkit.js';
import { toTimestamp } from '../api/time.js';
import { entryOf } from '../model/events/pages.js';
import { LOCAL_VOLUMES } from '../model/local-volumes.js';
import { childController, Listeners } from '../runtime/signals.js';
import { supervise } from '../runtime/supervise.js';
import { Backoff, sleep } from '../runtime/waiting.js';
import type { Context } from './cluster.js';
import { type DockerEvent, EVENT_KINDS, fromHistory, toDockerEvent } from './convert/event.js';

export const HISTORY_LENGTH = 1024;
const LIST_TIMEOUT_MS = 10_000;

const ANY_ACTION =
  WatchActionKind.WATCH_ACTION_CREATE | WatchActionKind.WATCH_ACTION_UPDATE | WatchActionKind.WATCH_ACTION_REMOVE;
const ENTRIES = [
  ...EVENT_KINDS.map((kind) => ({ kind, action: ANY_ACTION, filters: [] })),
  {
    kind: 'resource',
    action: WatchActionKind.WATCH_ACTION_UPDATE,
    filters: [SelectBy.create({ namePrefix: `${LOCAL_VOLUMES.kind}.` })],
  },
];

export class ClusterEvents {
  readonly listeners = new Listeners<[DockerEvent]>();
  /** Oldest first, each with its log entry. Unlike the cluster's history it has every update, as Docker's does. */
  readonly #recent: { readonly index: number; readonly event: DockerEvent }[] = [];
  /** Listeners are told of all that comes after this entry. */
  #seen: number | undefined;
  #following: { readonly channel: Channel; readonly stop: AbortController } | undefined;

  constructor(private readonly context: Context) {
    context.backend.onChange(() => this.#followCurrent(), context.signal);
    this.#followCurrent();
  }

  /** All that a listener which is added in this turn will not be told of. One that stops at once is told of nothing. */
  async past(listens: boolean, signal: AbortSignal): Promise<DockerEvent[]> {
    const [recent, seen = Infinity] = [this.#recent.slice(-HISTORY_LENGTH), listens ? this.#seen : undefined];
    const known = new Set(recent.map(({ index }) => index));
    const stored = (await this.#stored(signal)).filter((event) => entryOf(event) <= seen && !known.has(entryOf(event)));
    return [...stored.flatMap((event) => fromHistory(event) ?? []), ...recent.map(({ event }) => event)];
  }

  async #stored(signal: AbortSignal): Promise<ClusterEvent[]> {
    const client = this.#following?.channel.client(EventsDefinition);
    try {
      return (await client?.listEvents({}, { signal, timeoutMs: LIST_TIMEOUT_MS }))?.events ?? [];
    } catch (error) {
      this.context.runtime.log.debug(`/events has only what this process has seen: ${messageOf(error)}`);
      return [];
    }
  }

  #followCurrent(): void {
    const channel = this.context.backend.channel();
    if (channel === this.#following?.channel) return;
    this.#following?.stop.abort();
    this.#following = channel && { channel, stop: childController(this.context.signal) };
    if (!channel || !this.#following) return;
    const { signal } = this.#following.stop;
    void supervise(this.context.runtime, 'cluster events', signal, () => this.#follow(channel, signal));
  }

  /**
   * A broken watch resumes where it was, so a change of leader loses no event. The leader is asked only where the
   * present begins, since this manager may still be catching up. From there it has the same entries itself.
   */
  async #follow(channel: Channel, signal: AbortSignal): Promise<void> {
    const { clock, random, log } = this.context.runtime;
    const own = this.context.backend.ownWatch?.();
    const backoff = new Backoff(random, 20, 1000);
    let resumeFrom: Version | undefined;
    while (!signal.aborted) {
      try {
        const source = (resumeFrom && own) ?? channel;
        const watch = source
          .client(WatchDefinition)
          .watch({ entries: ENTRIES, resumeFrom, includeOldObject: true }, { signal });
        for await (const { events, version } of watch) {
          backoff.reset();
          if (events.length > 0 || !resumeFrom) resumeFrom = version;
          this.#seen = resumeFrom?.index;
          for (const event of events) this.#publish(toDockerEvent(event, toTimestamp(clock.now())));
          if (resumeFrom && own && source !== own) break;
        }
      } catch (error) {
        if (
          resumeFrom &&
          !signal.aborted &&
          !hasCode(error, Code.Unavailable, Code.Canceled, Code.ResourceExhausted, Code.Aborted, Code.DeadlineExceeded)
        ) {
          // That is routine under a stock leader, and after catching up from a snapshot.
          log.debug(`the watch behind /events cannot resume, and goes on from now: ${messageOf(error)}`);
          resumeFrom = undefined;
        }
      }
      await sleep(clock, backoff.next(), signal);
    }
  }

  #publish(event: DockerEvent | undefined): void {
    if (!event) return;
    // Trimmed in bulk, since each trim moves all the rest.
    if (this.#recent.push({ index: this.#seen ?? 0, event }) >= 2 * HISTORY_LENGTH)
      this.#recent.splice(0, HISTORY_LENGTH);
    this.listeners.emit(event);
  }
}
