// The stage that carries out what move.ts and drain.ts decide.
import { messageOf } from '../../api/errors.js';
import { type LocalVolume, VolumeMove_Phase as Phase, type VolumeMove } from '../../api/starling.js';
import { NodeSpec_Availability, TaskState } from '../../api/swarmkit.js';
import { hasLocalMounts } from '../../model/local-mounts.js';
import { activeMove, localVolume, localVolumes, saveLocalVolume, volumeIn } from '../../model/local-volumes.js';
import { recordOf, withRecord } from '../../model/task-record.js';
import type { Timer } from '../../runtime/clock.js';
import { newId } from '../../runtime/random.js';
import { childController, onAbort } from '../../runtime/signals.js';
import type { Term } from '../../store/term.js';
import type { Change, Stage } from '../../store/view.js';
import type { Surroundings } from '../scheduler/demand.js';
import { affectsPlacement } from '../scheduler/filters.js';
import { reconcileDrain } from './drain.js';
import { entering, type Outcome, reconcileMove } from './move.js';
import type { Orders } from './orders.js';
import { doPhase, type Progress } from './phases.js';

/** What the nodes are doing for one phase. A new leader has none, and so has the phase done again. */
interface Work {
  readonly phase: Phase;
  readonly life: AbortController;
  readonly progress: Progress;
  outcome?: Outcome;
}

export class Mover implements Stage {
  readonly name = 'volume moves';
  /** Names of volumes of which a copy is being deleted. Nothing else may change them meanwhile. */
  readonly pruning = new Set<string>();
  readonly #moves = new Map<string, VolumeMove>();
  readonly #work = new Map<string, Work>();
  readonly #drained = new Set<string>();
  #dirty = true;
  #timer: Timer | undefined;

  constructor(
    private readonly term: Term,
    private readonly surroundings: Surroundings,
    private readonly orders: Orders,
  ) {
    for (const volume of localVolumes(term.head)) this.#note(volume);
    for (const { id, spec } of term.head.all('node')) {
      if (spec?.availability === NodeSpec_Availability.DRAIN) this.#drained.add(id);
    }
    onAbort(term.head.signal, () => this.#timer?.cancel());
  }

  progressOf({ id }: VolumeMove): Progress | undefined {
    return this.#work.get(id)?.progress;
  }

  changed(change: Change): void {
    if (change.kind === 'node' && affectsPlacement(change)) {
      if (change.after?.spec?.availability === NodeSpec_Availability.DRAIN) this.#drained.add(change.id);
      else this.#drained.delete(change.id);
      this.#dirty = true;
    } else if (change.kind === 'task') this.#dirty ||= this.#moves.size > 0 && hasLocalMounts(change.before?.spec);
    else if (change.kind === 'service') this.#dirty ||= hasLocalMounts(change.after?.spec?.task);
    else if (change.kind === 'cluster') this.#dirty = true;
    else this.#note(volumeIn(change, 'after'));
  }

  wake(): void {
    this.#dirty = true;
    this.term.head.wake();
  }

  step(): boolean {
    if (!this.#dirty) return false;
    this.#dirty = false;
    const { head, runtime } = this.term;
    const now = runtime.clock.now();
    const times = [...this.#moves.values()].map((move) => this.#advance(move, now));
    const volumes = this.#drained.size > 0 ? localVolumes(head).filter(({ name }) => !this.pruning.has(name)) : [];
    for (const nodeId of volumes.length > 0 ? this.#drained : []) {
      const { move, wakeAt } = reconcileDrain(this.surroundings, nodeId, volumes, now);
      times.push(wakeAt);
      if (!move || move.volumes.some((name) => this.pruning.has(name))) continue;
      const phase = move.error ? Phase.FAILED : Phase.PREPARING;
      this.#save(entering(head, { ...move, id: newId(runtime.random) }, phase, now, move.error));
      break;
    }
    this.#timer?.cancel();
    const first = Math.min(...times.flatMap((time) => time ?? []));
    if (first < Infinity) this.#timer = runtime.clock.after(first - now, () => this.wake());
    return true;
  }

  #note(volume: LocalVolume | undefined): void {
    if (!volume) return;
    this.#dirty = true;
    const { move } = volume;
    if (!move) return;
    if (activeMove(volume)) this.#moves.set(move.id, move);
    else this.#moves.delete(move.id);
    const work = this.#work.get(move.id);
    if (!work || work.phase === move.phase) return;
    this.#work.delete(move.id);
    work.life.abort();
  }

  /** Returns when to look again. */
  #advance(move: VolumeMove, now: number): number | undefined {
    const { head } = this.term;
    const step = reconcileMove(head, move, now, this.#work.get(move.id)?.outcome);
    if (step.do === 'wait') return step.until;
    if (step.do === 'work') this.#begin(move);
    else if (step.do === 'save') this.#save(step.volumes);
    else {
      // The orchestrator evicts only a slot's newest task, and would keep this one until that runs.
      const stopped = recordOf(step.task).leaving ? { ...step.task, desiredState: TaskState.SHUTDOWN } : step.task;
      head.write((tx) => tx.update('task', withRecord(stopped, { evicted: true })));
    }
    return undefined;
  }

  #save(volumes: readonly LocalVolume[]): void {
    const { head, runtime } = this.term;
    head.write((tx) => {
      for (const volume of volumes) saveLocalVolume(tx, runtime.random, volume);
    });
    const { id, phase = 0, volumes: names, error } = volumes[0]?.move ?? {};
    runtime.log.info(
      { move: id, volumes: names, cause: error || undefined },
      `volume move: ${Phase[phase]?.toLowerCase()}`,
    );
  }

  #begin(move: VolumeMove): void {
    if (this.#work.has(move.id)) return;
    const { head } = this.term;
    const totalBytes = move.volumes.reduce(
      (sum, name) => sum + (localVolume(head, name)?.copies.find((c) => c.nodeId === move.fromNodeId)?.bytes ?? 0),
      0,
    );
    const work: Work = {
      phase: move.phase,
      life: childController(head.signal),
      progress: { doneBytes: 0, totalBytes },
    };
    this.#work.set(move.id, work);
    void doPhase(this.term, this.orders, move, work.progress, work.life.signal)
      .then(
        (): Outcome => ({}),
        (error: unknown): Outcome => ({ error: messageOf(error) }),
      )
      .then((outcome) => {
        if (work.life.signal.aborted) return;
        work.outcome = outcome;
        this.wake();
      });
  }
}
