import { ApiError, Code, notLeading, unavailable } from '../api/errors.js';
import type { Kind, Objects } from '../api/objects.js';
import type { Leadership } from '../api/replication.js';
import { BinaryWriter } from '../api/wire.js';
import type { View } from '../model/view.js';
import type { Timer } from '../runtime/clock.js';
import { probes } from '../runtime/probes.js';
import { rightOfWay } from '../runtime/right-of-way.js';
import type { Runtime } from '../runtime/runtime.js';
import { childController, onAbort } from '../runtime/signals.js';
import { type Deferred, deferred, SLICE_MS, sleep } from '../runtime/waiting.js';
import { Batch } from './batch.js';
import { Overlay } from './overlay.js';
import type { StageRests } from './stage-rests.js';
import { OpenTransaction } from './transaction.js';
import type { Head, Stage, Transaction } from './view.js';

/** Stages stop at this much of their own writes, so a small write is never queued behind a large plan. */
const STAGE_BYTES_IN_FLIGHT = 48 * 1024;
const MAX_BYTES_IN_FLIGHT = 8 * 1024 * 1024;
/** Past this many entries the open batch stays open, and grows with the load. */
const MAX_ENTRIES_IN_FLIGHT = 4;
const BUSY_BYTES = 8 * 1024;
/** The longest that small writes wait for a small entry to commit, which matters only between distant managers. */
const GATHER_MS = 10;
const GATHER_BYTES = 32 * 1024;
const RETRY_FAILED_STAGE_MS = 1000;

export interface Committed {
  readonly committed: View;
  readonly index: number;
}

/** The leader's write path: transactions in, batches out. */
export class LeaderHead extends Overlay implements Head {
  readonly signal: AbortSignal;
  readonly #life: AbortController;
  readonly #stages: Stage[] = [];
  /** Stages that threw, and sit out until their timer fires. */
  readonly #resting = new Set<Stage>();
  readonly #inFlight: Batch[] = [];
  /** It grows to the largest batch of the term, which is a few megabytes at most. */
  readonly #draft = new BinaryWriter();
  #bytesInFlight = 0;
  #stageBytesInFlight = 0;
  #open: Batch | undefined;
  #room: Deferred<void> | undefined;
  /** Runs while small writes gather behind the entry that is in flight. It is `over` once they may wait no longer. */
  #gathering: Timer | 'over' | undefined;
  #scheduled = false;
  #continuing = false;
  #stagesHaveWork = false;
  #stepping = false;
  #writing = false;
  #draining = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly store: Committed,
    private readonly leadership: Leadership,
    private readonly rests: StageRests,
  ) {
    super(store.committed);
    this.#life = childController(leadership.signal);
    this.signal = this.#life.signal;
    onAbort(this.signal, () => this.#drop());
  }

  get busy(): boolean {
    return this.#stagesHaveWork || this.#bytesInFlight + (this.#open?.bytes ?? 0) >= BUSY_BYTES;
  }

  async transact<T>(run: (tx: Transaction) => T): Promise<T> {
    return (await this.#commit(run)).result;
  }

  async save<K extends Kind>(kind: K, run: (tx: Transaction) => Objects[K]): Promise<Objects[K]> {
    const { result, batch } = await this.#commit(run);
    return (batch?.latest(kind, result.id) as Objects[K] | undefined) ?? result;
  }

  write<T>(run: (tx: Transaction) => T): T {
    this.#checkWritable();
    if (this.#writing) throw new Error('a transaction cannot start inside another');
    if (this.#open?.isFull) this.cut();
    const batch = this.#open ?? new Batch(this.leadership.nextIndex(), this.runtime.clock.now(), this.#draft);
    const tx = new OpenTransaction(this, batch, this.store.index);
    this.#writing = true;
    try {
      const result = this.#run(tx, run);
      if (tx.writes.length > 0) this.#accept(tx, batch);
      return result;
    } finally {
      this.#writing = false;
    }
  }

  cut(): void {
    if (this.#writing) throw new Error('a batch is cut only between transactions');
    const batch = this.#open;
    if (!batch) return;
    this.#open = undefined;
    this.#stopGathering();
    this.#inFlight.push(batch);
    this.#bytesInFlight += batch.bytes;
    this.#stageBytesInFlight += batch.stageBytes;
    this.leadership.propose(batch.encode());
    probes.proposal.emit({ bytes: batch.bytes, actions: batch.writes.length, committed: batch.committed.promise });
  }

  barrier(): Promise<void> {
    return this.leadership.barrier();
  }

  addStage(stage: Stage): void {
    this.#stages.push(stage);
    const restMs = this.rests.msLeft(stage.name);
    if (restMs > 0) this.#rest(stage, restMs);
    this.wake();
  }

  wake(): void {
    this.#stagesHaveWork = true;
    this.#schedule();
  }

  resign(): void {
    if (this.signal.aborted) return;
    this.#life.abort(unavailable('this manager is no longer the leader: it met an internal error'));
    // Replication may be what called us.
    this.runtime.clock.defer(() => this.leadership.resign());
  }

  async drain(): Promise<void> {
    this.#draining = true;
    this.cut();
    await this.#inFlight.at(-1)?.committed.promise.catch(() => {});
  }

  /** The batch that was proposed at this index, which spares the leader decoding its own entry. */
  proposedAt(index: number): Batch | undefined {
    return this.#inFlight[0]?.index === index ? this.#inFlight[0] : undefined;
  }

  /** The oldest batch in flight is now part of the committed state. */
  retire(batch: Batch): void {
    this.#inFlight.shift();
    this.#bytesInFlight -= batch.bytes;
    this.#stageBytesInFlight -= batch.stageBytes;
    for (const { kind, object } of batch.writes) this.settle(kind, object.id, batch.index);
    batch.committed.resolve();
    this.#room?.resolve();
    this.#room = undefined;
    if (this.#inFlight.length === 0) this.#stopGathering();
    if (this.#open) this.#schedule();
    else if (this.#stagesHaveWork) this.#continueStages();
  }

  async #commit<T>(run: (tx: Transaction) => T): Promise<{ result: T; batch: Batch | undefined }> {
    while (this.#bytesInFlight >= MAX_BYTES_IN_FLIGHT && !this.signal.aborted) {
      this.#room ??= deferred();
      await this.#room.promise;
    }
    this.#checkWritable();
    let result: T;
    try {
      result = this.write(run);
    } catch (error) {
      // A refusal may rest on a write that is never committed.
      if (!this.signal.aborted) await this.#confirm();
      throw error;
    }
    const batch = this.#open;
    await this.#confirm();
    return { result, batch };
  }

  /**
   * The open batch is proposed after this call, so its commit proves that we still led. One already in flight
   * may have been acknowledged before the call, and needs the barrier too.
   */
  async #confirm(): Promise<void> {
    if (this.#open) return this.#open.committed.promise;
    await Promise.all([this.#inFlight.at(-1)?.committed.promise, this.barrier()]);
  }

  #checkWritable(): void {
    if (this.signal.aborted || this.#draining) throw notLeading();
  }

  #run<T>(tx: OpenTransaction, run: (tx: Transaction) => T): T {
    try {
      return run(tx);
    } catch (error) {
      tx.rollBack();
      throw error;
    }
  }

  #accept(tx: OpenTransaction, batch: Batch): void {
    this.#open = batch;
    const { bytes } = batch;
    for (const write of tx.writes) batch.add(write);
    if (this.#stepping) batch.stageBytes += batch.bytes - bytes;
    for (const stage of this.#stages) {
      for (const change of tx.changes) {
        try {
          stage.changed(change);
        } catch (err) {
          this.runtime.log.error(
            { err, stage: stage.name },
            'a leader loop failed to note a change, so this term ends',
          );
          this.resign();
          throw new ApiError(
            Code.Internal,
            `nothing was changed, because of an internal error in the leader's ${stage.name}: see its log`,
          );
        }
      }
    }
    this.wake();
  }

  #schedule(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    this.runtime.clock.defer(() => this.#endTurn());
  }

  #endTurn(): void {
    if (this.#gathers()) {
      this.#scheduled = false;
      return;
    }
    const { clock } = this.runtime;
    const deadline = clock.monotonic() + SLICE_MS;
    while (this.#stagesMayRun() && clock.monotonic() < deadline) {
      this.#stagesHaveWork = false;
      for (const stage of this.#stages) if (this.#step(stage)) this.#stagesHaveWork = true;
    }
    if (this.#inFlight.length < MAX_ENTRIES_IN_FLIGHT) this.cut();
    this.#scheduled = false;
    if (this.#stagesMayRun()) this.#continueStages();
  }

  /** What is left after a slice is a long job. */
  #continueStages(): void {
    if (this.#continuing) return;
    this.#continuing = true;
    rightOfWay(this.runtime.clock).defer(() => {
      this.#continuing = false;
      if (this.#scheduled) return;
      this.#scheduled = true;
      this.#endTurn();
    });
  }

  /** An entry costs every manager far more than a small write in it does. So those that come during one share the next. */
  #gathers(): boolean {
    const bytes = this.#bytesInFlight + (this.#open?.bytes ?? 0);
    if (this.#inFlight.length === 0 || bytes >= GATHER_BYTES || this.#gathering === 'over') return false;
    this.#gathering ??= this.runtime.clock.after(GATHER_MS, () => {
      this.#gathering = 'over';
      this.#schedule();
    });
    return true;
  }

  #stopGathering(): void {
    if (this.#gathering !== 'over') this.#gathering?.cancel();
    this.#gathering = undefined;
  }

  #stagesMayRun(): boolean {
    const room = this.#stageBytesInFlight < STAGE_BYTES_IN_FLIGHT;
    return this.#stagesHaveWork && room && !this.#draining && !this.signal.aborted;
  }

  /** One broken loop must neither stop the others nor spin. */
  #step(stage: Stage): boolean {
    if (this.#resting.has(stage) || this.signal.aborted) return false;
    try {
      const { clock } = this.runtime;
      const start = clock.monotonic();
      this.#stepping = true;
      const worked = stage.step();
      if (worked) probes.step.emit({ stage: stage.name, ms: clock.monotonic() - start });
      return worked;
    } catch (err) {
      if (this.signal.aborted) return false;
      this.runtime.log.error({ err, stage: stage.name }, 'a leader loop failed, and will run again shortly');
      this.#rest(stage, RETRY_FAILED_STAGE_MS);
      return false;
    } finally {
      this.#stepping = false;
      if (this.signal.aborted) this.rests.endedTerm(stage.name);
    }
  }

  #rest(stage: Stage, ms: number): void {
    this.#resting.add(stage);
    void sleep(this.runtime.clock, ms, this.signal).then(() => {
      this.#resting.delete(stage);
      this.wake();
    });
  }

  #drop(): void {
    const unknown = unavailable(
      'the leader changed before the request was confirmed: it may or may not have taken effect',
    );
    for (const batch of this.#inFlight.splice(0)) batch.committed.reject(unknown);
    this.#open?.committed.reject(unknown);
    this.#open = undefined;
    this.#stopGathering();
    this.#room?.resolve();
  }
}
