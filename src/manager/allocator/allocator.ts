// The leader's part of networking.
import type { Binding } from '../../api/calls.js';
import { forModule } from '../../runtime/runtime.js';
import type { Term } from '../../store/term.js';
import { endpointsService } from '../network/endpoints.js';
import { attachmentService } from './attachments.js';
import { keepGossipKeys } from './gossip-keys.js';
import { Allocator } from './stage.js';

/** Start it after the orchestrator and before the scheduler, so that a task passes all three in one round. */
export function startAllocator(term: Term): Binding[] {
  term.head.addStage(new Allocator(forModule(term.runtime, 'allocator'), term.head));
  keepGossipKeys(term);
  return [attachmentService(term), endpointsService(term)];
}
