// Listing, creating and removing networks, of the cluster and of the Engine alike.

import { alreadyExists, Code, hasCode, invalidArgument, permissionDenied } from '../../api/errors.js';
import { parseDuration, toMillis } from '../../api/time.js';
import { EngineUnreachable } from '../../engine/client.js';
import { member } from '../../http/json.js';
import { NO_CONTENT, type Reply } from '../../http/reply.js';
import {
  checkNetworkName,
  ENGINE_NETWORK_NAMES,
  GATEWAY_BRIDGE,
  isIngress,
  NETWORK_ID_LABEL,
  OVERLAY,
} from '../../model/networks.js';
import { networkWarningsOf } from '../../model/spec/warnings.js';
import { type Context, controlIfManager, controlOf, whyNoManager } from '../cluster.js';
import { type NetworkJson, type NetworkRequest, networkRequest } from '../convert/engine-network.js';
import { formatVersion } from '../convert/version.js';
import type { Filters } from '../http/filters.js';
import type { Routes } from '../http/handler.js';
import { parseUnixTime } from '../http/query.js';
import type { ApiRequest } from '../http/request.js';
import { localNetworks, whenRegistered } from '../local-networks.js';
import { findNetwork, mergedNetworks } from '../merged-networks.js';
import { parsed, whenDown } from '../upstream.js';
import { inspectNetwork } from './network-inspect.js';

function danglingFilter(filters: Filters): boolean | undefined {
  const [value, second] = filters.get('dangling');
  if (second !== undefined) throw invalidArgument('got more than one value for filter key "dangling"');
  if (value === undefined || /^(0|1|true|false)$/.test(value))
    return value === undefined ? value : /1|true/.test(value);
  throw invalidArgument(`invalid value for filter 'dangling', must be "true" (or "1"), or "false" (or "0")`);
}

function listFilter(filters: Filters): (network: NetworkJson) => boolean {
  const wrongType = filters.get('type').find((type) => type !== 'builtin' && type !== 'custom');
  if (wrongType !== undefined)
    throw invalidArgument(`invalid filter: 'type'='${wrongType}': it must be builtin or custom`);
  const [name, id] = [filters.matcher('name'), filters.matcher('id')];
  return (network) =>
    filters.allows('driver', network.Driver) &&
    filters.allows('scope', network.Scope) &&
    filters.allows('type', ENGINE_NETWORK_NAMES.includes(network.Name) ? 'builtin' : 'custom') &&
    filters.allowsLabels(network.Labels ?? undefined) &&
    name(network.Name) &&
    id(network.Id);
}

async function listNetworks(context: Context, request: ApiRequest): Promise<Reply> {
  const filters = request.query.filters(['dangling', 'driver', 'id', 'label', 'name', 'scope', 'type']);
  const [matches, dangling] = [listFilter(filters), danglingFilter(filters)];
  let { networks } = await mergedNetworks(context, request);
  if (dangling !== undefined) {
    const used = new Set((await localNetworks(context, request, { dangling: ['false'] })).map(({ Id }) => Id));
    networks = networks.filter(({ Id }) => used.has(Id) !== dangling);
  }
  return { status: 200, items: networks.map(({ json }) => json).filter(matches) };
}

async function createInCluster(context: Context, request: ApiRequest, { spec, ipv4 }: NetworkRequest): Promise<Reply> {
  const name = spec.annotations?.name ?? '';
  const { state, isManager } = context.backend.state();
  checkNetworkName(name);
  if (state === 'active' && !isManager) {
    throw permissionDenied(
      'Cannot create a multi-host network from a worker node. Please create the network from a manager node.',
    );
  }
  if (state === 'inactive') throw permissionDenied(whyNoManager(context.backend.state()).message);
  if (!ipv4) throw invalidArgument('EnableIPv4 cannot be false: a cluster network always has IPv4 addresses');
  const started = context.runtime.clock.now();
  const { network } = await controlOf(context, request).createNetwork({ spec });
  if (network && spec.attachable) await whenRegistered(context, request, network.id, started);
  return { status: 201, json: { Id: network?.id, Warning: networkWarningsOf(network).join('; ') } };
}

async function createNetwork(context: Context, request: ApiRequest): Promise<Reply> {
  const given = await request.read(networkRequest);
  const { spec, scope, configOnly } = given;
  const name = spec.annotations?.name;
  const inCluster = !configOnly && (spec.driverConfig?.name === OVERLAY || scope === 'swarm' || spec.ingress);
  if (spec.annotations?.labels[NETWORK_ID_LABEL] !== undefined)
    throw invalidArgument(`the label ${NETWORK_ID_LABEL} is reserved`);
  if (context.backend.channel()) {
    const { networks } = await mergedNetworks(context, request);
    const taken =
      name === 'host' ||
      name === 'bridge' ||
      networks.some(({ Name, stored }) => Name === name && (stored || inCluster));
    if (taken) throw alreadyExists(`network with name ${name} already exists`);
  }
  if (inCluster) return createInCluster(context, request, given);
  // Only the Engine knows that a plugin's networks span hosts. It then asks for a manager, which it never is itself.
  const reply = await parsed(await context.upstream.forward(request));
  const wantsManager = String(member(reply.json, 'message')).includes('not a swarm manager');
  return wantsManager ? createInCluster(context, request, given) : reply;
}

async function removeNetwork(context: Context, request: ApiRequest, term: string): Promise<Reply> {
  const { Id, localId } = findNetwork(await mergedNetworks(context, request), term);
  if (Id === localId) return context.upstream.forward(request, { path: `/networks/${localId}` });
  await controlOf(context, request).removeNetwork({ networkId: Id, name: '' });
  return NO_CONTENT;
}

function untilFilter(filters: Filters, now: number): number {
  const [text, second] = filters.get('until');
  if (text === undefined) return Number.POSITIVE_INFINITY;
  if (second !== undefined) throw invalidArgument('more than one until filter specified');
  const [unix, age] = [parseUnixTime(text), parseDuration(text)];
  const until = unix ? toMillis(unix) : age === undefined ? Date.parse(text) : now - age;
  if (Number.isNaN(until))
    throw invalidArgument(`invalid filter 'until': ${JSON.stringify(text)} is no time or duration`);
  return until;
}

/** One by one, because the Engine's own prune would also take its copies of the cluster's networks. */
async function pruneNetworks(context: Context, request: ApiRequest): Promise<Reply> {
  const { upstream, runtime } = context;
  const filters = request.query.filters(['label', 'label!', 'until']);
  const until = untilFilter(filters, runtime.clock.now());
  const unused = await localNetworks(context, request, { dangling: ['true'] }).catch(whenDown);
  const unusedIds = new Set(unused instanceof EngineUnreachable ? [] : unused.map(({ Id }) => Id));
  const deleted: string[] = [];
  for (const { Id, Name, json, localId, stored } of (await mergedNetworks(context, request)).networks) {
    const labels = json.Labels ?? undefined;
    const spared = filters.has('label!') && filters.allowsLabels(labels, 'label!');
    if (spared || !filters.allowsLabels(labels) || Date.parse(json.Created ?? '') > until) continue;
    if (Name === GATEWAY_BRIDGE && context.backend.state().state !== 'inactive') continue;
    if (stored ? isIngress(stored) : Id !== localId || !unusedIds.has(Id) || json.ConfigOnly) continue;
    try {
      if (stored) await controlIfManager(context, request)?.removeNetwork({ networkId: Id, name: '' });
      else {
        const version = formatVersion(await upstream.versionFor(request));
        await upstream.engine.json('DELETE', `/networks/${Id}`, { version, signal: request.signal });
      }
      deleted.push(Name);
    } catch (error) {
      if (stored ? !hasCode(error, Code.FailedPrecondition, Code.NotFound) : error instanceof EngineUnreachable)
        throw error;
    }
  }
  return { status: 200, json: { NetworksDeleted: deleted.length > 0 ? deleted : null } };
}

export function networkRoutes(context: Context): Routes {
  return {
    'GET /networks{/}': (request) => listNetworks(context, request),
    'GET /networks/*id': (request, id) => inspectNetwork(context, request, id),
    'POST /networks/create': (request) => createNetwork(context, request),
    'POST /networks/prune': (request) => pruneNetworks(context, request),
    'DELETE /networks/*id': (request, id) => removeNetwork(context, request, id),
  };
}
