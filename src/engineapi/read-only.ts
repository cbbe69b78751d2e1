// The API for those who only discover services, such as Traefik and Prometheus.
import { permissionDenied } from '../api/errors.js';
import type { Reply } from '../http/reply.js';
import { router } from '../http/router.js';
import { masked } from './http/masking.js';
import type { ApiRequest } from './http/request.js';
import type { Application } from './http/server.js';
import { parsed } from './upstream.js';

/** A list of what is allowed, because many a GET gives the host away: join tokens, logs, a container's files. */
const treatmentOf = router<'as-is' | 'masked'>({
  'GET /_ping': 'as-is',
  'HEAD /_ping': 'as-is',
  'GET /version': 'as-is',
  'GET /info': 'masked',
  'GET /events': 'as-is',
  'GET /nodes{/:id}': 'masked',
  'GET /services{/:id}': 'masked',
  'GET /tasks{/:id}': 'masked',
  'GET /networks{/}': 'masked',
  'GET /networks/:id': 'masked',
  'GET /containers/json': 'masked',
  'GET /containers/:id/json': 'masked',
});

function refusal({ method, target }: ApiRequest): Error {
  return permissionDenied(`this Engine API socket is read-only, and does not serve ${method} ${target.path}`);
}

function* maskedItems(items: Iterable<unknown>): Generator<unknown> {
  for (const item of items) yield masked(item);
}

export function readOnly(full: Application): Application {
  return {
    async answer(request): Promise<Reply> {
      const treatment = treatmentOf(request.method, request.target.path)?.value;
      if (!treatment) throw refusal(request);
      const reply = await full.answer(request);
      if (treatment === 'as-is') return reply;
      if (reply.items) return { ...reply, items: maskedItems(reply.items) };
      const whole = await parsed(reply);
      return { ...whole, json: masked(whole.json) };
    },
    tunnel: (request) => Promise.reject(refusal(request)),
  };
}
