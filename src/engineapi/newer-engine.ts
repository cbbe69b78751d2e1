// A client that is older than the Engine's oldest version. It is spoken for in that version, so what the Engine
// would have done for an older client is done here.
import { isObject, type JsonObject, keyOf, member } from '../http/json.js';
import type { Reply } from '../http/reply.js';
import type { ApiVersion } from './convert/version.js';
import type { Handler, Routes } from './http/handler.js';
import type { ApiRequest } from './http/request.js';
import { parsed, type Upstream } from './upstream.js';

/** Whether a change that came with version `since` lies between the client's version and the one in use. */
type Crosses = (since: ApiVersion) => boolean;

const crossing =
  (client: ApiVersion, engine: ApiVersion): Crosses =>
  (since) =>
    client < since && since <= engine;

/** The request's query, with one filter more. */
export function withFilter(request: ApiRequest, key: string, value: string): { search: string } {
  const query = new URLSearchParams(request.target.search);
  query.delete('filter');
  query.set('filters', JSON.stringify({ ...request.query.filters().toJSON(), [key]: [value] }));
  return { search: `?${query}` };
}

/** Before API 1.40 other containers could join a container's IPC namespace by default. True if it changed `host`. */
export function keepOlderDefaults(host: unknown, client: ApiVersion, engine: ApiVersion): boolean {
  if (!crossing(client, engine)(40) || !isObject(host) || member(host, 'IpcMode')) return false;
  host[keyOf(host, 'IpcMode') ?? 'IpcMode'] = 'shareable';
  return true;
}

const withVirtualSize = (image: JsonObject): JsonObject => ({ ...image, VirtualSize: image.Size });

function withNoneTags(image: JsonObject): JsonObject {
  const named = [image.RepoTags, image.RepoDigests].some((names) => Array.isArray(names) && names.length > 0);
  return named ? image : { ...image, RepoTags: ['<none>:<none>'], RepoDigests: ['<none>@<none>'] };
}

async function mapObjects(reply: Reply, change: (object: JsonObject) => JsonObject): Promise<Reply> {
  if (reply.status !== 200) return reply;
  const { json, ...rest } = await parsed(reply);
  const changed = (item: unknown): unknown => (isObject(item) ? change(item) : item);
  return { ...rest, json: Array.isArray(json) ? json.map(changed) : changed(json) };
}

export function newerEngineRoutes(upstream: Upstream): Routes {
  const route =
    (answer: (request: ApiRequest, crosses: Crosses) => Promise<Reply>): Handler =>
    async (request) =>
      answer(request, crossing(request.version, await upstream.versionFor(request)));

  return {
    'GET /images/json': route(async (request, crosses) => {
      // Dropping the name would list every image, to a caller that may go on to remove them.
      const name = crosses(25) && request.query.text('filter');
      const reply = await upstream.forward(request, name ? withFilter(request, 'reference', name) : {});
      if (!crosses(43) && !crosses(44)) return reply;
      return mapObjects(reply, (image) => withVirtualSize(crosses(43) ? withNoneTags(image) : image));
    }),

    'GET /images/*id/json': route(async (request, crosses) => {
      const reply = await upstream.forward(request);
      return crosses(44) ? mapObjects(reply, withVirtualSize) : reply;
    }),

    'GET /containers/*id/logs': route(async (request, crosses) => {
      const reply = await upstream.forward(request);
      if (!crosses(42) || reply.status !== 200) return reply;
      return { ...reply, headers: { ...reply.headers, 'content-type': 'application/vnd.docker.raw-stream' } };
    }),
  };
}
