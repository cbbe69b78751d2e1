// Which silent nodes still carry traffic, by the word of the agents that reach them. It is kept outside the log.
import { NodeStatus_State } from '../api/swarmkit.js';
import type { Term } from '../store/term.js';
import type { Head } from '../store/view.js';

export const MAX_REPORTED = 64;
/** A witness whose stream has ended is most likely opening the next. */
const KEPT_MS = 10_000;

const byTerm = new WeakMap<Head, Witnesses>();

/** The Endpoints service hears the reports, and the dispatcher of the same term acts on them. */
export function witnessesOf(term: Term): Witnesses {
  const witnesses = byTerm.get(term.head) ?? new Witnesses(term);
  byTerm.set(term.head, witnesses);
  return witnesses;
}

export class Witnesses {
  readonly #reports = new Map<string, { readonly ids: ReadonlySet<string>; until: number }>();

  constructor(private readonly term: Term) {}

  report(witnessId: string, nodeIds: readonly string[]): void {
    const ids = new Set(nodeIds.slice(0, MAX_REPORTED));
    ids.delete(witnessId);
    if (ids.size > 0) this.#reports.set(witnessId, { ids, until: Number.POSITIVE_INFINITY });
    else this.#reports.delete(witnessId);
  }

  left(witnessId: string): void {
    const report = this.#reports.get(witnessId);
    if (report) report.until = this.term.runtime.clock.monotonic() + KEPT_MS;
  }

  /** A power cut ends no stream, so only a witness that is itself heard counts. */
  reach(nodeId: string): boolean {
    const { head, runtime } = this.term;
    for (const [witnessId, { ids, until }] of this.#reports) {
      if (until < runtime.clock.monotonic()) this.#reports.delete(witnessId);
      else if (ids.has(nodeId) && head.get('node', witnessId)?.status?.state === NodeStatus_State.READY) return true;
    }
    return false;
  }
}
