import type { AssessServicesRequest, AssessServicesResponse } from '../api/starling.js';
import { assess } from '../model/assess/assess.js';
import { mapSliced } from '../runtime/waiting.js';
import type { Term } from '../store/term.js';
import { read } from './reads.js';

export async function assessServices(term: Term, request: AssessServicesRequest): Promise<AssessServicesResponse> {
  const { clock } = term.runtime;
  const view = await read(term);
  const wanted = request.serviceIds.length > 0 ? request.serviceIds : view.all('service').map(({ id }) => id);
  // Each is looked up in its turn, since the store moves on between the slices.
  const assessments = await mapSliced(clock, new Set(wanted), (reference) => {
    const service = view.get('service', reference) ?? view.byName('service', reference);
    return service ? [assess(view, service, clock.now())] : [];
  });
  return { assessments: assessments.flat() };
}
