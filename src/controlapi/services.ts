import { type Service, UpdateServiceRequest_Rollback } from '../api/swarmkit.js';
import { serviceStatus } from '../model/assess/counts.js';
import { checkEnum } from '../model/checks.js';
import { withDefaults } from '../model/defaults.js';
import { checkServiceSpec } from '../model/spec/service.js';
import { mapSliced } from '../runtime/waiting.js';
import type { Term } from '../store/term.js';
import { listMatching, oneOf, runtimeOf } from './filters.js';
import type { ControlHandlers } from './handlers.js';
import { existing, unchanged } from './lookup.js';
import { read, readOne } from './reads.js';
import { applyRollback, createService, replaceSpec } from './service-changes.js';

export function serviceHandlers(term: Term): ControlHandlers {
  const { head } = term;
  return {
    async createService(request) {
      const spec = checkServiceSpec(request.spec);
      return { service: await head.save('service', (tx) => createService(term, tx, spec)) };
    },

    async getService({ serviceId, insertDefaults }) {
      const service = await readOne(term, 'service', serviceId);
      return { service: insertDefaults && service.spec ? { ...service, spec: withDefaults(service.spec) } : service };
    },

    async listServices({ filters }) {
      const byRuntime = oneOf(filters?.runtimes ?? [], ({ spec }: Service) => runtimeOf(spec?.task));
      return { services: listMatching(await read(term), 'service', filters, byRuntime) };
    },

    async listServiceStatuses({ services }) {
      const view = await read(term);
      const unique = await mapSliced(term.runtime.clock, new Set(services), (id) => serviceStatus(view, id));
      const byId = new Map(unique.map((status) => [status.serviceId, status]));
      return { statuses: services.flatMap((id) => byId.get(id) ?? []) };
    },

    async updateService({ serviceId, serviceVersion, spec: given, rollback }) {
      checkEnum('Rollback', rollback, UpdateServiceRequest_Rollback);
      // A rollback stores nothing of the request's spec, so a fault in that must not stand in its way.
      const spec = rollback === UpdateServiceRequest_Rollback.NONE ? checkServiceSpec(given) : undefined;
      const service = await head.save('service', (tx) => {
        const current = unchanged(tx, 'service', serviceId, serviceVersion);
        return spec ? replaceSpec(term, tx, current, spec) : applyRollback(term, tx, current, { to: 'previous' });
      });
      return { service };
    },

    async removeService({ serviceId }) {
      await head.transact((tx) => tx.remove('service', existing(tx, 'service', serviceId).id));
      return {};
    },
  };
}
