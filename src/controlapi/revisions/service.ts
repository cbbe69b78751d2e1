import { type Binding, bind } from '../../api/calls.js';
import { RevisionsDefinition } from '../../api/starling.js';
import type { Term } from '../../store/term.js';
import { existing, unchanged } from '../lookup.js';
import { read } from '../reads.js';
import { applyRollback } from '../service-changes.js';
import { RevisionKeeper, revisionSpec, revisionsOf } from './history.js';
import { rotate } from './rotation.js';

export function revisionService(term: Term): Binding {
  term.head.addStage(new RevisionKeeper(term));
  return bind(RevisionsDefinition, {
    async listRevisions({ serviceId }) {
      const view = await read(term);
      return { revisions: revisionsOf(view, existing(view, 'service', serviceId)) };
    },

    async rollBackTo({ serviceId, serviceVersion, number }) {
      const service = await term.head.save('service', (tx) => {
        const current = unchanged(tx, 'service', serviceId, serviceVersion);
        const spec = revisionSpec(tx, current, number);
        return applyRollback(term, tx, current, { to: 'revision', spec, keepScale: false });
      });
      return { service };
    },

    rotateSecret: (request) => rotate(term, 'secret', request),
    rotateConfig: (request) => rotate(term, 'config', request),
  });
}
