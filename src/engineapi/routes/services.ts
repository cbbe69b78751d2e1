import { invalidArgument, notFound, permissionDenied } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import * as api from '../../api/swarmkit.js';
import { OK, type Reply } from '../../http/reply.js';
import { fetchWarnings } from '../../model/spec/warnings.js';
import { startedRun } from '../../model/tasks.js';
import { type Context, type Control, controlOf } from '../cluster.js';
import { service, serviceSpec } from '../convert/service.js';
import type { Routes } from '../http/handler.js';
import { listReply, objectReply } from '../http/replies.js';
import type { ApiRequest } from '../http/request.js';
import { pinImage } from '../images.js';
import { localNetworks, pickNetwork } from '../local-networks.js';
import { find, unlessNotFound } from '../lookup.js';
import { randomName } from '../names.js';

function modeOf({ spec }: api.Service): string {
  if (spec?.global) return 'global';
  if (spec?.replicatedJob) return 'replicated-job';
  return spec?.globalJob ? 'global-job' : 'replicated';
}

async function listServices(context: Context, request: ApiRequest): Promise<Reply> {
  const given = request.query.filters(['name', 'id', 'label', 'mode', 'runtime']);
  const counted = request.version >= 41 && request.query.strictFlag('status');
  const control = controlOf(context, request);
  const filters = {
    ...given.common(),
    names: [],
    runtimes: given.has('runtime') ? given.get('runtime') : ['container'],
  };
  const services = (await control.listServices({ filters })).services.filter((each) =>
    given.allows('mode', modeOf(each)),
  );
  if (!counted || services.length === 0) return listReply(service, services, request.version);
  const { statuses } = await control.listServiceStatuses({ services: services.map(({ id }) => id) });
  const byId = new Map(statuses.map((status) => [status.serviceId, status]));
  return listReply(
    service,
    services.map((each) => ({ ...each, status: byId.get(each.id) })),
    request.version,
  );
}

/** Clients name a network, or send the ID under which their own Engine knows `host` or `bridge`. */
async function networkId(context: Context, request: ApiRequest, control: Control, target: string): Promise<string> {
  const network = await find(control, 'network', target).catch(unlessNotFound);
  if (network) return network.id;
  const local = pickNetwork(await localNetworks(context, request).catch(() => []), target);
  if (!local) throw notFound(`network ${target} not found`);
  if (local.Name === 'host' || local.Name === 'bridge') return (await find(control, 'network', local.Name)).id;
  throw permissionDenied(
    `The network ${local.Name} cannot be used with services. Only networks scoped to the swarm can be used, such as those created with the overlay driver.`,
  );
}

/** Fills in what the Control API expects a front door to have resolved. */
async function completed(
  context: Context,
  request: ApiRequest,
  spec: api.ServiceSpec,
  keptAuth?: api.ContainerSpec_PullOptions,
): Promise<api.ServiceSpec> {
  const control = controlOf(context, request);
  const task = spec.task ?? api.TaskSpec.create();
  const networks: api.NetworkAttachmentConfig[] = [];
  for (const each of task.networks)
    networks.push({ ...each, target: await networkId(context, request, control, each.target) });
  const registryAuth = String(request.headers['x-registry-auth'] ?? '');
  const pullOptions = registryAuth ? { registryAuth } : keptAuth;
  const container = task.container && {
    ...task.container,
    pullOptions,
    image: await pinImage(context.upstream, request, task.container.image, pullOptions?.registryAuth),
  };
  const given = spec.annotations ?? api.Annotations.create();
  const annotations = { ...given, name: given.name || randomName(context.runtime.random) };
  return { ...spec, annotations, task: { ...task, networks, container } };
}

/** An update that brings no credentials keeps those of the spec that it names. */
function keptAuthOf({ query }: ApiRequest, current: api.Service): api.ContainerSpec_PullOptions | undefined {
  const from = query.text('registryAuthFrom') || 'spec';
  if (from !== 'spec' && from !== 'previous-spec') {
    throw invalidArgument(`invalid registryAuthFrom '${from}': it must be spec or previous-spec`);
  }
  const spec = from === 'spec' ? current.spec : current.previousSpec;
  if (!spec) throw invalidArgument('service does not have a previous spec');
  return spec.task?.container?.pullOptions;
}

function rollbackOf({ query }: ApiRequest): api.UpdateServiceRequest_Rollback {
  const rollback = query.text('rollback') || 'none';
  if (rollback === 'none') return api.UpdateServiceRequest_Rollback.NONE;
  if (rollback === 'previous') return api.UpdateServiceRequest_Rollback.PREVIOUS;
  throw invalidArgument(`unrecognized rollback option ${rollback}: it must be previous or none`);
}

/** What an update did that its client would not expect. */
function surprises(before: api.Service, after: api.Service, asked: api.ServiceSpec, rolledBack: boolean): string[] {
  const name = nameOf(after);
  if (rolledBack) return startedRun(before, after) ? [`job ${name} runs again, with its earlier spec`] : [];
  const [wanted, kept] = [asked.replicated?.replicas, after.spec?.replicated?.replicas];
  if (wanted === undefined || wanted === kept) return [];
  return [
    `service ${name} is autoscaled and stays at ${kept} replicas, not ${wanted}: change its starling.autoscale labels`,
  ];
}

export function serviceRoutes(context: Context): Routes {
  return {
    'GET /services': (request) => listServices(context, request),

    'GET /services/:id': async (request, id) => {
      const insertDefaults = request.query.strictFlag('insertDefaults');
      const control = controlOf(context, request);
      const found = await find(control, 'service', id);
      const filled = insertDefaults
        ? (await control.getService({ serviceId: found.id, insertDefaults })).service
        : found;
      return objectReply(service, filled ?? found, request.version);
    },

    'POST /services/create': async (request) => {
      const spec = await completed(context, request, await request.read(serviceSpec));
      const control = controlOf(context, request);
      const ID = (await control.createService({ spec })).service?.id;
      const warnings = [...request.warnings, ...(await fetchWarnings(control, spec))];
      const none = request.version >= 44 ? null : undefined;
      return { status: 201, json: { ID, Warnings: warnings.length > 0 ? warnings : none } };
    },

    'POST /services/:id/update': async (request, id) => {
      const given = await request.read(serviceSpec);
      const [serviceVersion, rollback] = [request.query.version('service'), rollbackOf(request)];
      const control = controlOf(context, request);
      const current = await find(control, 'service', id);
      const spec = await completed(context, request, given, keptAuthOf(request, current));
      const updated = await control.updateService({ serviceId: current.id, serviceVersion, spec, rollback });
      const rolledBack = rollback === api.UpdateServiceRequest_Rollback.PREVIOUS;
      const warnings = [
        ...request.warnings,
        ...surprises(current, updated.service ?? current, spec, rolledBack),
        ...(await fetchWarnings(control, updated.service?.spec)),
      ];
      return { status: 200, json: { Warnings: warnings.length > 0 ? warnings : null } };
    },

    'DELETE /services/:id': async (request, id) => {
      const control = controlOf(context, request);
      await control.removeService({ serviceId: (await find(control, 'service', id)).id });
      return OK;
    },
  };
}
