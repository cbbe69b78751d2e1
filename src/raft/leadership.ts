import { unavailable } from '../api/errors.js';
import { EntryType } from '../api/raftpb.js';
import type { Leadership } from '../api/replication.js';
import { childController } from '../runtime/signals.js';
import { type Deferred, deferred } from '../runtime/waiting.js';
import type { Leader } from './core/leader.js';
import type { Log } from './core/log.js';

/** Waits for a round of reads to be confirmed and an entry to be applied. */
interface Wait {
  readonly round: number;
  index: number;
  readonly done: Deferred<void>;
}

/** The state machine's right to write, from when the leader has applied its whole log until it stops leading. */
export class RaftLeadership implements Leadership {
  readonly #controller = childController();
  readonly signal: AbortSignal = this.#controller.signal;
  #waits: Wait[] = [];

  constructor(
    readonly leader: Leader,
    private readonly log: Log,
    private readonly wake: () => void,
    private readonly stepDown: () => void,
  ) {}

  nextIndex(): number {
    return this.log.lastIndex + 1;
  }

  propose(data: Buffer): void {
    if (this.signal.aborted) return;
    this.leader.propose(EntryType.EntryNormal, data);
    this.wake();
  }

  /** Resolves once the change is applied. */
  proposeChange(data: Buffer): Promise<void> {
    this.signal.throwIfAborted();
    return this.#wait(0, this.leader.propose(EntryType.EntryConfChange, data));
  }

  barrier(): Promise<void> {
    if (this.signal.aborted) return Promise.reject(this.signal.reason);
    const round = this.leader.requestRead();
    const shared = this.#waits.at(-1);
    if (shared?.round !== round) return this.#wait(round, this.log.commit);
    shared.index = this.log.commit;
    return shared.done.promise;
  }

  resign(): void {
    if (!this.signal.aborted) this.stepDown();
  }

  /** Answers those whose wait is over. */
  settle(): void {
    if (this.#waits.length === 0) return;
    const confirmed = this.leader.confirmedReadRound;
    this.#waits = this.#waits.filter(({ round, index, done }) => {
      if (round > confirmed || index > this.log.applied) return true;
      done.resolve();
      return false;
    });
  }

  end(): void {
    const reason = unavailable('this manager is no longer the leader');
    for (const { done } of this.#waits.splice(0)) done.reject(reason);
    this.#controller.abort(reason);
  }

  #wait(round: number, index: number): Promise<void> {
    const done = deferred();
    this.#waits.push({ round, index, done });
    this.wake();
    return done.promise;
  }
}
