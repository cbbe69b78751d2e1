// `/_ping`, `/version` and `/info`. Clients call these before most commands, so they answer with the Engine down too.
import { hostname } from 'node:os';
import { messageOf } from '../../api/errors.js';
import { EngineUnreachable } from '../../engine/client.js';
import type { JsonObject } from '../../http/json.js';
import type { Reply } from '../../http/reply.js';
import { type Context, controlIfManager, getCluster } from '../cluster.js';
import { clusterInfoToJson } from '../convert/swarm.js';
import { formatVersion, NEWEST_API, OLDEST_API } from '../convert/version.js';
import type { Routes } from '../http/handler.js';
import type { ApiRequest } from '../http/request.js';
import { whenDown } from '../upstream.js';

const PING_TIMEOUT_MS = 1000;
const CLUSTER_TIMEOUT_MS = 5000;
const TWO_MANAGERS =
  'WARNING: This swarm has two managers, so it stops taking changes when either one fails. Run one manager or three.';

const listOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);

async function swarmInfo(context: Context, request: ApiRequest): Promise<JsonObject & { Warnings?: string[] }> {
  const { state, error = '', nodeId, address, managers } = context.backend.state();
  const control = controlIfManager(context, request);
  const info = {
    NodeID: nodeId,
    NodeAddr: address,
    LocalNodeState: state,
    ControlAvailable: control !== undefined,
    Error: error,
    RemoteManagers: managers.length > 0 ? managers.map((peer) => ({ NodeID: peer.nodeId, Addr: peer.addr })) : null,
  };
  if (!control) return info;
  try {
    const options = { timeoutMs: CLUSTER_TIMEOUT_MS };
    const [cluster, { nodes }] = await Promise.all([getCluster(control, options), control.listNodes({}, options)]);
    const count = nodes.filter(({ managerStatus }) => managerStatus).length;
    const Warnings = count === 2 ? [TWO_MANAGERS] : undefined;
    return {
      ...info,
      Nodes: nodes.length,
      Managers: count,
      Cluster: clusterInfoToJson(cluster, request.version),
      Warnings,
    };
  } catch (failure) {
    return { ...info, Error: messageOf(failure) };
  }
}

export function systemRoutes(context: Context, version: string): Routes {
  const { backend, upstream } = context;

  async function engineHeaders({ signal }: ApiRequest): Promise<Reply['headers']> {
    const response = await upstream.engine.open('GET', '/_ping', { version: '', signal, timeoutMs: PING_TIMEOUT_MS });
    response.destroy();
    const { 'builder-version': builder, 'docker-experimental': experimental } = response.headers;
    return { 'builder-version': builder, 'docker-experimental': experimental };
  }

  async function ping(request: ApiRequest): Promise<Reply> {
    const { state, isManager } = backend.state();
    const headers = {
      ...(await engineHeaders(request).catch(() => ({}))),
      'cache-control': 'no-cache, no-store, must-revalidate',
      pragma: 'no-cache',
      'content-type': 'text/plain; charset=utf-8',
      'content-length': request.method === 'HEAD' ? 0 : 2,
      swarm: state === 'active' ? `active/${isManager ? 'manager' : 'worker'}` : state,
    };
    return { status: 200, headers, body: 'OK' };
  }

  return {
    'GET /_ping': ping,
    'HEAD /_ping': ping,

    'GET /version': async (request) => {
      const answer = await upstream.get<JsonObject>(request, '/version').catch(whenDown);
      const api = { ApiVersion: formatVersion(NEWEST_API), MinAPIVersion: formatVersion(OLDEST_API) };
      const down = answer instanceof EngineUnreachable;
      const engine: JsonObject = down ? { Platform: { Name: '' }, Version: version, Os: process.platform } : answer;
      const ours = {
        Name: 'Starling',
        Version: version,
        Details: { ...api, ...(down && { Warning: answer.message }) },
      };
      return { status: 200, json: { ...engine, ...api, Components: [...listOf(engine.Components), ours] } };
    },

    'GET /info': async (request) => {
      const [answer, Swarm] = await Promise.all([
        upstream.get<JsonObject>(request, '/info').catch(whenDown),
        swarmInfo(context, request),
      ]);
      const engine: JsonObject =
        answer instanceof EngineUnreachable
          ? { Name: hostname(), OSType: process.platform, Warnings: [`WARNING: ${answer.message}`] }
          : answer;
      const warnings = [...listOf(engine.Warnings), ...(Swarm.Warnings ?? [])];
      return { status: 200, json: { ...engine, Swarm, Warnings: warnings.length > 0 ? warnings : null } };
    },
  };
}
