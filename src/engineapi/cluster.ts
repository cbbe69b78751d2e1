// The way from a request to the cluster, with Docker's words for a node that has none.
import type { CallOptions, Channel, Client, ServiceDefinition } from '../api/calls.js';
import { ApiError, Code, unavailable } from '../api/errors.js';
import { type Cluster, ControlDefinition } from '../api/swarmkit.js';
import type { Runtime } from '../runtime/runtime.js';
import { onAbort } from '../runtime/signals.js';
import type { Backend, NodeState } from './backend.js';
import type { ApiRequest } from './http/request.js';
import type { Upstream } from './upstream.js';

export type Control = Client<typeof ControlDefinition>;

/** What every group of routes is made from. */
export interface Context {
  readonly runtime: Runtime;
  readonly backend: Backend;
  readonly upstream: Upstream;
  /** Aborts when the API is closed. */
  readonly signal: AbortSignal;
}

export const CALL_TIMEOUT_MS = 20_000;

// Clients and scripts match on these texts.
export const NOT_IN_SWARM = 'This node is not part of a swarm';
export const LOCKED =
  'Swarm is encrypted and needs to be unlocked before it can be used. Please use "docker swarm unlock" to unlock it.';
const NOT_MANAGER = 'This node is not a swarm manager.';
export const WORKER = `${NOT_MANAGER} Worker nodes can't be used to view or modify cluster state. Please run this command on a manager node or promote the current node to a manager.`;

export function whyNoManager({ state, isManager, error }: NodeState): ApiError {
  if (state === 'locked') return unavailable(LOCKED);
  if (state === 'inactive') {
    return unavailable(
      `${NOT_MANAGER} Use "docker swarm init" or "docker swarm join" to connect this node to swarm and try again.`,
    );
  }
  if (state === 'error') return unavailable(`${NOT_MANAGER} It has stopped: ${error}`);
  if (!isManager) return unavailable(WORKER);
  return unavailable(`${NOT_MANAGER} Manager is being prepared or has trouble connecting to the cluster.`);
}

export function channelOf(backend: Backend): Channel {
  const channel = backend.channel();
  if (!channel) throw whyNoManager(backend.state());
  return channel;
}

/** Docker shows the cluster's refusals as Go's gRPC prints them. */
export function asRpcError(error: unknown): unknown {
  if (!(error instanceof ApiError)) return error;
  return new ApiError(error.code, `rpc error: code = ${Code[error.code]} desc = ${error.message}`);
}

type Caller = Pick<ApiRequest, 'signal' | 'actor'>;

function channelAs(backend: Backend, { signal, actor }: Partial<Caller>): Channel {
  const own = actor === undefined ? undefined : backend.channelFor(actor);
  if (own) onAbort(signal, () => own.close());
  return own ?? channelOf(backend);
}

/** A service's single calls, each with a time limit and ending with the request. */
export function callsOf<D extends ServiceDefinition>(backend: Backend, definition: D, request?: Caller): Client<D> {
  type Call = (input: unknown, options?: CallOptions) => Promise<unknown>;
  const signal = request?.signal;
  const methods = Object.entries(channelAs(backend, request ?? {}).client(definition) as Record<string, Call>);
  const guard =
    (call: Call): Call =>
    (input, options) =>
      call(input, { timeoutMs: CALL_TIMEOUT_MS, signal, ...options }).catch((error: unknown) => {
        throw asRpcError(error);
      });
  return Object.fromEntries(methods.map(([name, call]) => [name, guard(call)])) as Client<D>;
}

/** Throws unless a manager is running on this node. */
export function controlOf({ backend }: Context, request?: Caller): Control {
  return callsOf(backend, ControlDefinition, request);
}

/** For merged routes, which also answer on other nodes. */
export function controlIfManager(context: Context, request: Caller): Control | undefined {
  return context.backend.channel() && controlOf(context, request);
}

export async function getCluster(control: Control, options?: CallOptions): Promise<Cluster> {
  const [cluster] = (await control.listClusters({}, options)).clusters;
  if (!cluster) throw unavailable(NOT_IN_SWARM);
  return cluster;
}
