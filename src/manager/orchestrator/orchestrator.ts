import type { Binding } from '../../api/calls.js';

import type { Term } from '../../store/term.js';
import { usageService } from './autoscale.js';
import { RecordSweeper } from './record-sweeper.js';
import { Runner } from './runner.js';

/** Turns services into tasks, until the term ends. Start it before the allocator and the scheduler. */
export function startOrchestrator(term: Term): Binding[] {
  term.head.addStage(new Runner(term));
  term.head.addStage(new RecordSweeper(term.head));
  return [usageService(term)];
}
