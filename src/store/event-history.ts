// The cluster's one history. Every manager derives events from the entries that it applies, and holds them until the
// leader has stored them. So a new leader stores what the last one did not get to.
import { ClusterEvent } from '../api/starling.js';
import type { Task } from '../api/swarmkit.js';
import { toMillis, toTimestamp } from '../api/time.js';
import { describeChange, describeTask, type Happening, isTaskNews, MAX_EVENT_TEXT } from '../model/events/describe.js';
import {
  bySequence,
  EVENT_PAGES,
  EVENTS_PER_ENTRY,
  eventsIn,
  LANES,
  type Lane,
  laneOf,
  storedEvents,
} from '../model/events/pages.js';
import { stateOf } from '../model/tasks.js';
import type { Clock } from '../runtime/clock.js';
import { Listeners } from '../runtime/signals.js';
import type { Store } from './store.js';
import type { Change, Commit } from './view.js';

/** For each lane, while no leader stores them. */
const MAX_UNSTORED = 4000;
/** In one second, this many tasks of a service are told of singly for each state. The rest are counted. */
export const TASKS_PER_SERVICE = 10;
const TASKS_OF_ALL_SERVICES = 100;
const WINDOW_MS = 1000;

export interface HistoryOptions {
  /** False while the log is being replayed, when the present is not the time of an entry. */
  isLive(): boolean;
  /** The leader will soon store each event, with its actor, so readers wait for that. */
  isBeingStored(): boolean;
}

/** The tasks that reached one state in this second. */
interface Tally {
  told: number;
  rest?: { -readonly [K in keyof ClusterEvent]: ClusterEvent[K] };
}

export class EventHistory {
  /** Called when there may be more to read, or to store. */
  readonly changed = new Listeners();
  /** Set by the leader, which alone knows who asked for a change. */
  authorOf: ((change: Change, asked: boolean) => string) | undefined;
  readonly #unstored: Record<Lane, ClusterEvent[]> = { changes: [], states: [], tasks: [] };
  readonly #tallies = new Map<string, Tally>();
  #windowEnds = 0;
  #stored = 0;
  #last = 0;
  #lastTime = 0;

  constructor(
    private readonly clock: Clock,
    private readonly store: Store,
    signal: AbortSignal,
    private readonly options: HistoryOptions = { isLive: () => true, isBeingStored: () => false },
  ) {
    this.#load();
    for (const commit of store.recent()) this.#note(commit);
    store.onCommit((commit) => this.#note(commit), signal);
    store.onRestore(() => this.#load(), signal);
  }

  /** Oldest first, and at most the newest `limit` of each lane's stored events. */
  after(sequence: number, limit?: number): ClusterEvent[] {
    const stored = sequence < this.#stored ? storedEvents(this.store.committed, sequence, limit) : [];
    if (this.options.isBeingStored()) return stored;
    return [...stored, ...this.#waiting().filter((event) => event.sequence > sequence)];
  }

  hasUnstored(lane: Lane): boolean {
    return this.countUnstored(lane) > 0;
  }

  countUnstored(lane: Lane): number {
    return this.#unstored[lane].length;
  }

  /** For the leader to store, oldest first. They stay here until that is committed. */
  unstored(): ClusterEvent[] {
    this.#tallies.clear();
    return this.#waiting();
  }

  /** For what no entry records. */
  add(happening: Happening): void {
    this.#keep(this.store.index, happening, this.clock.now());
    this.changed.emit();
  }

  #waiting(): ClusterEvent[] {
    return LANES.flatMap((lane) => this.#unstored[lane]).sort(bySequence);
  }

  #load(): void {
    this.#stored = 0;
    this.#noteStored(storedEvents(this.store.committed, 0, 1).at(-1));
    this.changed.emit();
  }

  #noteStored(newest: ClusterEvent | undefined): void {
    if (!newest || newest.sequence <= this.#stored) return;
    this.#stored = newest.sequence;
    this.#last = Math.max(this.#last, this.#stored);
    this.#lastTime = Math.max(this.#lastTime, toMillis(newest.time));
    for (const lane of LANES)
      this.#unstored[lane] = this.#unstored[lane].filter(({ sequence }) => sequence > this.#stored);
    for (const [key, { rest }] of this.#tallies) if (rest && rest.sequence <= this.#stored) this.#tallies.delete(key);
  }

  #note({ index, changes }: Commit): void {
    const [stored, last] = [this.#stored, this.#last];
    // A removal carries no time, so it takes that of whatever else its entry wrote.
    const written = changes.find(({ after }) => after)?.after?.meta?.updatedAt;
    const approximate = !written && !this.options.isLive();
    const time = written ? toMillis(written) : approximate ? this.#lastTime : this.clock.now();
    this.#lastTime = time;
    for (const change of changes) {
      if (change.kind === 'task') {
        if (change.after && isTaskNews(change.before, change.after)) this.#noteTask(index, change.after, time);
      } else if (change.kind === 'resource' && change.after?.kind === EVENT_PAGES.kind) {
        this.#noteStored(eventsIn(change.after).at(-1));
      } else {
        const happening = describeChange(this.store.committed, change);
        if (!happening) continue;
        const actor = this.authorOf?.(change, happening.asked === true);
        this.#keep(index, { ...happening, actor, approximate }, time);
      }
    }
    if (stored !== this.#stored || last !== this.#last) this.changed.emit();
  }

  #noteTask(index: number, task: Task, time: number): void {
    if (Math.abs(time - this.#windowEnds) > WINDOW_MS || time >= this.#windowEnds) {
      this.#tallies.clear();
      this.#windowEnds = time + WINDOW_MS;
    }
    const all = this.#tally(`${stateOf(task)}`);
    const key = `${stateOf(task)} ${task.serviceId}`;
    const crowded = all.told >= TASKS_OF_ALL_SERVICES;
    const tally = crowded && !this.#tallies.get(key)?.rest ? all : this.#tally(key);
    if (tally.rest) {
      tally.rest.text = `${++tally.rest.count} more tasks ${tally.rest.action}`;
      return;
    }
    all.told++;
    const happening = describeTask(this.store.committed, task);
    if (tally !== all && tally.told++ < TASKS_PER_SERVICE) {
      this.#keep(index, happening, time);
      return;
    }
    const whose = tally === all ? { name: 'other services', serviceId: '', stack: '' } : undefined;
    const name = task.serviceAnnotations?.name ?? '';
    const text = `1 more task ${happening.action}`;
    tally.rest = this.#keep(index, { ...happening, id: '', nodeId: '', name, text, count: 1, ...whose }, time);
  }

  #tally(key: string): Tally {
    const tally = this.#tallies.get(key) ?? { told: 0 };
    this.#tallies.set(key, tally);
    return tally;
  }

  #keep(index: number, happening: Happening, time: number): ClusterEvent {
    this.#last = Math.max(this.#last + 1, index * EVENTS_PER_ENTRY);
    const event = ClusterEvent.create({
      ...happening,
      name: happening.name.slice(0, MAX_EVENT_TEXT),
      text: happening.text.slice(0, MAX_EVENT_TEXT),
      stack: happening.stack?.slice(0, MAX_EVENT_TEXT),
      sequence: this.#last,
      time: toTimestamp(time),
    });
    const lane = this.#unstored[laneOf(event)];
    if (lane.push(event) > MAX_UNSTORED) lane.splice(0, MAX_UNSTORED / 4);
    return event;
  }
}
