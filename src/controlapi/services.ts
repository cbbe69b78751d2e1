import { type Service, UpdateServiceRequest_Rollback } from '../api/swarmkit.js';
import { checkEnum } from '../model/checks.js';
import { withDefaults } from '../model/defaults.js';
import { checkServiceSpec } from '../model/spec/service.js';
import type { Term } from '../store/term.js';
import { listMatching, oneOf, runtimeOf } from './filters.js';
import type { ControlHandlers } from './handlers.js';
import { existing, unchanged } from './lookup.js';
import { read, readOne } from './reads.js';
import { createService, replaceSpec, rollBack } from './service-changes.js';
import { serviceStatuses } from './service-status.js';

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
      return { statuses: await serviceStatuses(term.runtime.clock, await read(term), services) };
    },

    async updateService({ serviceId, serviceVersion, spec: given, rollback }) {
      checkEnum('Rollback', rollback, UpdateServiceRequest_Rollback);
      // A rollback stores nothing of the request's spec, so a fault in that must not stand in its way.
      const spec = rollback === UpdateServiceRequest_Rollback.NONE ? checkServiceSpec(given) : undefined;
      const service = await head.save('service', (tx) => {
        const current = unchanged(tx, 'service', serviceId, serviceVersion);
        return spec ? replaceSpec(term, tx, current, spec) : rollBack(term, tx, current);
      });
      return { service };
    },

    async removeService({ serviceId }) {
      await head.transact((tx) => tx.remove('service', existing(tx, 'service', serviceId).id));
      return {};
    },
  };
}
