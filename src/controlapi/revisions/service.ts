import { type Binding, bind } from '../../api/calls.js';
import { notFound } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import { RevisionsDefinition } from '../../api/starling.js';
import type { Term } from '../../store/term.js';
import { existing, unchanged } from '../lookup.js';
import { read } from '../reads.js';
import { checkCanReturnTo, replaceSpec } from '../service-changes.js';
import { RevisionKeeper, revisionsOf } from './history.js';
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
        const revisions = revisionsOf(tx, current);
        const spec = revisions.find((revision) => revision.number === number)?.spec;
        if (!spec) {
          const kept = `${revisions[0]?.number} to ${revisions.at(-1)?.number}`;
          throw notFound(`service ${nameOf(current)} has no revision ${number}: it has ${kept}`);
        }
        checkCanReturnTo(tx, current, spec);
        return replaceSpec(term, tx, current, spec);
      });
      return { service };
    },

    rotateSecret: (request) => rotate(term, 'secret', request),
    rotateConfig: (request) => rotate(term, 'config', request),
  });
}
