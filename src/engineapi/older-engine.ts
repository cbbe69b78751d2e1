// A client that is newer than the Engine. The Engine ignores what it does not know, which must never go unnoticed.
import { type ApiError, invalidArgument } from '../api/errors.js';
import { member } from '../http/json.js';
import type { Reply } from '../http/reply.js';
import type { RouteTable } from '../http/router.js';
import { type ApiVersion, formatVersion } from './convert/version.js';
import type { Handler, Routes } from './http/handler.js';
import type { ApiRequest } from './http/request.js';
import { withFilter } from './newer-engine.js';
import { parsed, type Upstream } from './upstream.js';

type Since = Readonly<Record<string, ApiVersion>>;

const CONTAINER_FIELDS: Since = {
  'HostConfig.Mounts.BindOptions.CreateMountpoint': 42,
  'HostConfig.Annotations': 43,
  'HostConfig.Mounts.BindOptions.ReadOnlyForceRecursive': 44,
  'Healthcheck.StartInterval': 44,
  'HostConfig.Mounts.VolumeOptions.Subpath': 45,
  'HostConfig.Mounts.TmpfsOptions.Options': 46,
};

/** Without these, the Engine would remove or send more than was asked, or stop a container in another way. */
const PARAMETERS: RouteTable<Since> = {
  'POST /containers/:id/stop': { signal: 42 },
  'POST /containers/:id/restart': { signal: 42 },
  'POST /images/*id/push': { platform: 46 },
  'POST /images/load': { platform: 48 },
  'GET /images{/*id}/get': { platform: 48 },
  'POST /build/prune': { 'reserved-space': 48, 'max-used-space': 48, 'min-free-space': 48 },
  'DELETE /images/*id': { platforms: 50 },
};

function tooNew(what: string, since: ApiVersion, engine: ApiVersion, advice = ''): ApiError {
  return invalidArgument(
    `${what} needs API version ${formatVersion(since)}, and this node's Docker Engine has ${formatVersion(engine)}${advice}`,
  );
}

function refuseLost(features: Since, client: ApiVersion, engine: ApiVersion, isUsed: (name: string) => boolean): void {
  const lost = Object.entries(features).find(([name, since]) => client >= since && engine < since && isUsed(name));
  if (lost) throw tooNew(...lost, engine);
}

function isSet(value: unknown, path: readonly string[]): boolean {
  const [step, ...rest] = path;
  if (step === undefined) return typeof value === 'object' && value ? Object.keys(value).length > 0 : Boolean(value);
  return Array.isArray(value) ? value.some((item) => isSet(item, path)) : isSet(member(value, step), rest);
}

export function refuseNewerContainerFields(body: unknown, client: ApiVersion, engine: ApiVersion): void {
  refuseLost(CONTAINER_FIELDS, client, engine, (name) => isSet(body, name.split('.')));
}

/** From API 1.42 a prune spares named volumes unless it says `all`. Before, it took them too. */
async function pruneVolumes(upstream: Upstream, request: ApiRequest): Promise<Reply> {
  const engine = await upstream.versionFor(request);
  if (request.version < 42 && engine >= 42) return upstream.forward(request, withFilter(request, 'all', 'true'));
  if (request.version < 42 || engine >= 42) return upstream.forward(request);
  const { all = [], ...filters } = request.query.filters().toJSON();
  if (all.length !== 1 || !/^(1|true)$/.test(all[0] ?? '')) {
    throw tooNew('pruning only anonymous volumes', 42, engine, ': with --all, every unused volume is removed');
  }
  return upstream.forward(request, { search: `?${new URLSearchParams({ filters: JSON.stringify(filters) })}` });
}

function usageOf(
  list: unknown,
  sizeOf: (item: unknown) => number,
  isActive: (item: unknown) => boolean,
  total?: number,
): object {
  const Items: unknown[] = Array.isArray(list) ? list : [];
  const sum = (items: readonly unknown[]): number =>
    items.reduce<number>((bytes, item) => bytes + Math.max(sizeOf(item), 0), 0);
  const idle = Items.filter((item) => !isActive(item));
  return {
    TotalCount: Items.length,
    ActiveCount: Items.length - idle.length,
    TotalSize: total ?? sum(Items),
    Reclaimable: sum(idle),
    Items,
  };
}

/** From API 1.52 the server adds up what `docker system df` shows. */
async function diskUsage(upstream: Upstream, request: ApiRequest): Promise<Reply> {
  const engine = await upstream.versionFor(request);
  const reply = await upstream.forward(request);
  if (request.version < 52 || engine >= 52 || reply.status !== 200) return reply;
  const { json } = await parsed(reply);
  const at = (item: unknown, ...path: string[]): number => Number(member(item, ...path) ?? 0);
  const usage = {
    ImageUsage: usageOf(
      member(json, 'Images'),
      (image) => at(image, 'Size') - at(image, 'SharedSize'),
      (image) => at(image, 'Containers') > 0,
      at(json, 'LayersSize'),
    ),
    ContainerUsage: usageOf(
      member(json, 'Containers'),
      (each) => at(each, 'SizeRw'),
      (each) => /running|paused|restarting/.test(String(member(each, 'State'))),
    ),
    VolumeUsage: usageOf(
      member(json, 'Volumes'),
      (volume) => at(volume, 'UsageData', 'Size'),
      (volume) => at(volume, 'UsageData', 'RefCount') > 0,
    ),
    BuildCacheUsage: usageOf(
      member(json, 'BuildCache'),
      (entry) => (member(entry, 'Shared') ? 0 : at(entry, 'Size')),
      (entry) => member(entry, 'InUse') === true,
    ),
  };
  return { status: 200, json: { ...(json as object), ...usage } };
}

export function olderEngineRoutes(upstream: Upstream): Routes {
  const guarded = Object.entries(PARAMETERS).map(([route, parameters]): [string, Handler] => [
    route,
    async (request) => {
      const isUsed = (name: string): boolean => !['', '0'].includes(request.query.text(name));
      refuseLost(parameters, request.version, await upstream.versionFor(request), isUsed);
      return upstream.forward(request);
    },
  ]);
  return {
    ...Object.fromEntries(guarded),
    'POST /volumes/prune': (request) => pruneVolumes(upstream, request),
    'GET /system/df': (request) => diskUsage(upstream, request),
  };
}
