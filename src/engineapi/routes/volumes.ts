// Cluster volumes, beside the Engine's. As in Docker, a local volume hides a cluster volume of the same name.

import { Code, hasCode, invalidArgument, messageOf } from '../../api/errors.js';
import { labelsOf, nameOf } from '../../api/objects.js';
import { type Volume, VolumeSpec } from '../../api/swarmkit.js';
import { EngineUnreachable } from '../../engine/client.js';
import { member } from '../../http/json.js';
import { NO_CONTENT, OK, type Reply } from '../../http/reply.js';
import { type Context, controlOf } from '../cluster.js';
import { volumeRequest, volumeToJson, volumeUpdate } from '../convert/volume.js';
import type { Filters } from '../http/filters.js';
import type { Routes } from '../http/handler.js';
import type { ApiRequest } from '../http/request.js';
import { find, unlessNotFound } from '../lookup.js';
import { parsed, whenDown } from '../upstream.js';

const FIRST_VERSION = 42;

function volumeFilter(filters: Filters): (volume: Volume) => boolean {
  const name = filters.matcher('name');
  const dangling = filters.get('dangling').map((value) => value === 'true' || value === '1');
  return (volume) =>
    name(nameOf(volume)) &&
    filters.allows('driver', volume.spec?.driver?.name ?? '') &&
    filters.allowsLabels(labelsOf(volume)) &&
    dangling.every((wanted) => wanted === (volume.publishStatus.length === 0));
}

export function volumeRoutes(context: Context): Routes {
  const { backend, upstream } = context;
  const merges = ({ version }: ApiRequest): boolean => version >= FIRST_VERSION && backend.channel() !== undefined;

  async function list(request: ApiRequest): Promise<Reply> {
    if (!merges(request)) return upstream.forward(request);
    const matches = volumeFilter(request.query.filters(['dangling', 'driver', 'label', 'name']));
    const local = await upstream.forward(request).then(parsed, whenDown);
    const down = local instanceof EngineUnreachable;
    if (!down && local.status !== 200) return local;
    const listed = (name: string): unknown[] => (down ? [] : [member(local.json, name) ?? []].flat());
    const warnings = down ? [local.message] : listed('Warnings');
    const { volumes } = await controlOf(context, request)
      .listVolumes({}, { timeoutMs: 5000 })
      .catch((error: unknown) => {
        // A stock leader from before Docker 23 has no cluster volumes.
        if (!hasCode(error, Code.Unimplemented)) warnings.push(`cluster volumes are not listed: ${messageOf(error)}`);
        return { volumes: [] };
      });
    const Volumes = [
      ...listed('Volumes'),
      ...volumes.filter(matches).map((each) => volumeToJson(each, request.version)),
    ];
    return { status: 200, json: { Volumes, Warnings: warnings.length > 0 ? warnings : null } };
  }

  /** The Engine's answer, unless it has no such volume and the cluster has. */
  async function localOr(
    request: ApiRequest,
    name: string,
    inCluster: (volume: Volume) => Promise<Reply>,
  ): Promise<Reply> {
    if (!merges(request)) return upstream.forward(request);
    const local = await upstream.forward(request).catch(whenDown);
    // A forced removal succeeds in the Engine whether or not the volume is there.
    const missing =
      local instanceof EngineUnreachable ||
      local.status === 404 ||
      (local.status === 204 && request.query.flag('force'));
    const volume = missing
      ? await find(controlOf(context, request), 'volume', name).catch((error: unknown) =>
          hasCode(error, Code.Unimplemented) ? undefined : unlessNotFound(error),
        )
      : undefined;
    // No prefix here: `volume rm -f data` must not take a cluster volume whose ID happens to start that way.
    if (volume && (request.method === 'GET' || volume.id === name || nameOf(volume) === name || name.length >= 12))
      return inCluster(volume);
    if (local instanceof EngineUnreachable) throw local;
    return local;
  }

  return {
    'GET /volumes': list,

    'GET /volumes/:id': (request, name) =>
      localOr(request, name, async (volume) => ({ status: 200, json: volumeToJson(volume, request.version) })),

    'POST /volumes/create': async (request) => {
      if (request.version < FIRST_VERSION || !member(await request.json(), 'ClusterVolumeSpec'))
        return upstream.forward(request);
      const { volume } = await controlOf(context, request).createVolume({ spec: await request.read(volumeRequest) });
      return { status: 201, json: volume && volumeToJson(volume, request.version) };
    },

    'PUT /volumes/:id': async (request, name) => {
      const [{ spec: given }, volumeVersion] = [
        await request.read(volumeUpdate),
        request.query.version('swarm object'),
      ];
      if (!member(await request.json(), 'Spec', 'Availability')) {
        throw invalidArgument(
          'Spec.Availability is missing: it is the one setting of a cluster volume that can change',
        );
      }
      const control = controlOf(context, request);
      const { id, spec = VolumeSpec.create() } = await find(control, 'volume', name);
      await control.updateVolume({ volumeId: id, volumeVersion, spec: { ...spec, availability: given.availability } });
      return OK;
    },

    'DELETE /volumes/:id': (request, name) =>
      localOr(request, name, async ({ id }) => {
        await controlOf(context, request).removeVolume({ volumeId: id, force: request.query.flag('force') });
        return NO_CONTENT;
      }),
  };
}
