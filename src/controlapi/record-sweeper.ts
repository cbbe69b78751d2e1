// Removes the records of services that are gone, whichever kind of leader removed them.
import { IGNORED_OPTIONS } from '../model/assess/ignored-options.js';
import { JOB_RUNS } from '../model/assess/job-runs.js';
import { FALLBACKS, ROLLOUTS } from '../model/rollout.js';
import type { Change, Head, Stage } from '../store/view.js';

const RECORDS = [ROLLOUTS, FALLBACKS, JOB_RUNS, IGNORED_OPTIONS];

export class RecordSweeper implements Stage {
  readonly name = 'service records';
  readonly #gone = new Set<string>();

  constructor(private readonly head: Head) {
    const ids = RECORDS.flatMap((records) => records.all(head).map((resource) => records.nameOf(resource)));
    for (const id of ids) if (!head.get('service', id)) this.#gone.add(id);
  }

  changed({ kind, id, after }: Change): void {
    if (kind === 'service' && !after) this.#gone.add(id);
  }

  step(): boolean {
    const [id] = this.#gone;
    if (id === undefined) return false;
    this.#gone.delete(id);
    this.head.write((tx) => {
      for (const records of RECORDS) records.remove(tx, id);
    });
    return true;
  }
}
