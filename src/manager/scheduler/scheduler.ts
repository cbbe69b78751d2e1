import type { Binding } from '../../api/calls.js';

import type { Term } from '../../store/term.js';
import { Runner } from './runner.js';

/** Gives tasks their nodes, until the term ends. Start it after the orchestrator and the allocator. */
export function startScheduler(term: Term): Binding[] {
  term.head.addStage(new Runner(term.runtime, term));
  return [];
}
