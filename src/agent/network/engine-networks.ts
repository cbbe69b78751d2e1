// The cluster's networks as the local Engine knows them: each under its own name, for as long as it is needed.

import { messageOf } from '../../api/errors.js';
import { labelsOf, nameOf } from '../../api/objects.js';
import type { Network } from '../../api/swarmkit.js';
import { type Engine, EngineError, EngineUnreachable, hasStatus, ignoreStatus, path } from '../../engine/client.js';
import {
  driverOf,
  ENGINE_DRIVER,
  INGRESS_LABEL,
  isIngress,
  isOverlay,
  NETWORK_ID_LABEL,
  SUBNETS_LABEL,
} from '../../model/networks.js';
import { Mutex } from '../../runtime/mutex.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Directory } from './directory.js';
import { LOOK_UP_TIMEOUT_MS } from './engine-facts.js';
import { Reconciler } from './reconciler.js';

export const ENGINE_TIMEOUT_MS = 60_000;

export interface EngineNetwork {
  readonly Id: string;
  readonly Name: string;
  readonly Driver: string;
  readonly Scope?: string;
  readonly ConfigOnly?: boolean;
  readonly EnableIPv4?: boolean;
  readonly EnableIPv6?: boolean;
  readonly Options?: Readonly<Record<string, string>> | null;
  readonly Labels?: Readonly<Record<string, string>> | null;
  readonly IPAM?: { readonly Config?: readonly { readonly Subnet?: string }[] | null };
  readonly Containers?: Readonly<Record<string, { readonly EndpointID: string }>> | null;
}

/** The name is taken by an earlier cluster network, whose containers are still stopping. */
export class NameStillInUse extends Error {}

const clusterIdOf = (local: EngineNetwork): string | undefined => local.Labels?.[NETWORK_ID_LABEL];

/** What a request needs to make another network like this one. */
export function settingsOf({ EnableIPv4, EnableIPv6, Options, IPAM, Labels }: EngineNetwork): object {
  return { EnableIPv4, EnableIPv6, Options, IPAM, Labels };
}

/** An overlay has no addresses of the Engine's: our driver returns those that the managers gave. */
function createRequest(
  network: Network,
  all: readonly EngineNetwork[],
): Record<string, unknown> & { readonly Driver: string } {
  const { spec } = network;
  const overlay = isOverlay(network);
  const Config = ((overlay ? network.ipam : spec?.ipam)?.configs ?? []).map(({ subnet, range, gateway, reserved }) => ({
    Subnet: subnet,
    ...(range && { IPRange: range }),
    ...(gateway && { Gateway: gateway }),
    ...(!overlay && Object.keys(reserved).length > 0 && { AuxiliaryAddresses: reserved }),
  }));
  const Labels = { ...labelsOf(network), [NETWORK_ID_LABEL]: network.id };
  const common = {
    Name: nameOf(network),
    CheckDuplicate: true,
    Attachable: spec?.attachable,
    Internal: spec?.internal,
  };
  if (overlay) {
    const labels = { ...Labels, [SUBNETS_LABEL]: JSON.stringify(Config), [INGRESS_LABEL]: String(isIngress(network)) };
    return { ...common, Driver: ENGINE_DRIVER, IPAM: { Driver: 'null' }, Labels: labels };
  }
  const local = { ...common, Driver: driverOf(network), Labels };
  if (spec?.network) {
    const config = all.find(({ Name, ConfigOnly }) => ConfigOnly && Name === spec.network);
    if (!config) throw new Error(`network ${nameOf(network)}: this node has no config-only network ${spec.network}`);
    // The Engine refuses labels beside ConfigFrom, and ours is how we know the network. So the settings are copied.
    return { ...settingsOf(config), ...local, Labels: { ...config.Labels, ...Labels } };
  }
  const IPAM = { Driver: spec?.ipam?.driver?.name || 'default', Options: spec?.ipam?.driver?.options, Config };
  return { ...local, EnableIPv6: spec?.ipv6Enabled, Options: spec?.driverConfig?.options, IPAM };
}

export class EngineNetworks {
  readonly #sweeper: Reconciler;
  /** Cluster IDs by the Engine's IDs. */
  readonly #clusterIds = new Map<string, string>();
  /** The networks of tasks that may have no container yet, by task. */
  readonly #held = new Map<string, readonly string[]>();
  /** The Engine lets two networks of one name be created at once, so changes take turns. */
  readonly #changes = new Mutex();
  #nextLook: Promise<EngineNetwork[]> | undefined;
  /** The cluster IDs of the networks that were made since the last such look began. */
  readonly #made = new Set<string>();
  readonly #complaints = new Map<string, string>();

  constructor(
    private readonly runtime: Runtime,
    private readonly signal: AbortSignal,
    private readonly engine: Engine,
    private readonly directory: Directory,
  ) {
    const sweep = (): Promise<void> => this.#changes.run(() => this.#sweep());
    this.#sweeper = new Reconciler(runtime, signal, "bring the Engine's networks up to date", sweep);
  }

  /** Registers the attachable networks, and removes those that nothing needs any more. */
  sweep(): Promise<void> {
    return this.#sweeper.request();
  }

  /** Tasks that ask at the same time share one look at the Engine. Gives its networks as that look found them. */
  async hold(taskId: string, networks: readonly Network[]): Promise<readonly EngineNetwork[]> {
    this.#held.set(
      taskId,
      networks.map(({ id }) => id),
    );
    this.#nextLook ??= this.#changes.run(() => {
      this.#nextLook = undefined;
      this.#made.clear();
      return this.#list();
    });
    const seen = await this.#nextLook;
    const missing = networks.filter(({ id }) => !seen.some((local) => clusterIdOf(local) === id));
    if (missing.length === 0) return seen;
    await this.#changes.run(async () => {
      const unmade = missing.filter(({ id }) => !this.#made.has(id));
      const all = unmade.length > 0 ? await this.#list() : [];
      for (const network of unmade) await this.#ensure(network, all);
    });
    // A namesake of a missing one was another network.
    return seen.filter(({ Name }) => !missing.some((network) => nameOf(network) === Name));
  }

  release(taskId: string): void {
    this.#held.delete(taskId);
  }

  async clusterIdOf(engineNetworkId: string): Promise<string> {
    if (!this.#clusterIds.has(engineNetworkId)) await this.#list(LOOK_UP_TIMEOUT_MS);
    const id = this.#clusterIds.get(engineNetworkId);
    if (!id) throw new Error('this is not a network of the cluster: create those with the overlay driver');
    return id;
  }

  /** Container IDs by endpoint. An endpoint that has joined no container has an empty one. */
  async endpointsOn(engineNetworkId: string, timeoutMs?: number): Promise<Map<string, string>> {
    const containers = Object.entries((await this.#inspect(engineNetworkId, timeoutMs))?.Containers ?? {});
    return new Map(containers.map(([id, { EndpointID }]) => [EndpointID, id.startsWith('ep-') ? '' : id]));
  }

  /** The Engine is asked only about a network that is not among those `seen`. */
  async subnetsOf(name: string, seen: readonly EngineNetwork[]): Promise<string[]> {
    const local = seen.find(({ Name }) => Name === name) ?? (await this.#inspect(name));
    return local?.IPAM?.Config?.flatMap(({ Subnet }) => Subnet ?? []) ?? [];
  }

  /** Plain containers keep running, without the cluster's networks. */
  async disconnectAll(): Promise<void> {
    this.#held.clear();
    for (const { Id } of (await this.#list()).filter(clusterIdOf)) {
      for (const Container of (await this.endpointsOn(Id)).values()) {
        if (!Container) continue;
        await this.#call('POST', path`/networks/${Id}/disconnect`, { Container, Force: true }).catch(ignoreStatus(404));
      }
    }
  }

  #call<T>(method: string, route: string, body?: object, timeoutMs = ENGINE_TIMEOUT_MS): Promise<T> {
    return this.engine.json<T>(method, route, { body, timeoutMs, signal: this.signal });
  }

  #inspect(id: string, timeoutMs?: number): Promise<EngineNetwork | undefined> {
    return this.#call<EngineNetwork>('GET', path`/networks/${id}`, undefined, timeoutMs).catch(ignoreStatus(404));
  }

  async #list(timeoutMs?: number): Promise<EngineNetwork[]> {
    const all = await this.#call<EngineNetwork[]>('GET', '/networks', undefined, timeoutMs);
    for (const local of all) {
      const id = clusterIdOf(local);
      if (id) this.#clusterIds.set(local.Id, id);
    }
    return all;
  }

  async #ensure(network: Network, all: readonly EngineNetwork[]): Promise<void> {
    const name = nameOf(network);
    const namesakes = all.filter(({ Name }) => Name === name);
    if (namesakes.some((local) => clusterIdOf(local) === network.id)) return;
    for (const local of namesakes) {
      if (!clusterIdOf(local))
        throw new Error(`network ${name} clashes with a local ${local.Driver} network of that name`);
      if (!(await this.#remove(local))) throw new NameStillInUse(`an earlier network named ${name} is still in use`);
    }
    try {
      const { Id } = await this.#create(createRequest(network, all));
      this.#clusterIds.set(Id, network.id);
    } catch (error) {
      if (!(error instanceof EngineError)) throw error;
      throw new Error(`cannot create network ${name} with driver ${driverOf(network)}: ${error.message}`);
    }
    if (!isOverlay(network)) await this.#refuseGlobalScope(network);
    this.#made.add(network.id);
  }

  /** Docker 20.10 refuses such a driver. A later Engine takes it, and every node would hand out the same addresses. */
  async #refuseGlobalScope(network: Network): Promise<void> {
    const made = await this.#inspect(nameOf(network));
    if (made?.Scope !== 'global') return;
    await this.#remove(made);
    throw new Error(
      `cannot create network ${nameOf(network)} with driver ${driverOf(network)}: a driver of global scope needs an Engine in swarm mode`,
    );
  }

  /** The Engine knows a managed plugin's driver only by its name with the tag. */
  async #create(request: { readonly Driver: string }): Promise<{ Id: string }> {
    try {
      return await this.#call('POST', '/networks/create', request);
    } catch (error) {
      const untagged = !/:[^/]*$/.test(request.Driver);
      if (!untagged || !messageOf(error).includes('could not resolve driver')) throw error;
      return this.#create({ ...request, Driver: `${request.Driver}:latest` });
    }
  }

  /** False if it still has endpoints. */
  async #remove({ Id }: EngineNetwork): Promise<boolean> {
    try {
      await this.#call('DELETE', path`/networks/${Id}`);
    } catch (error) {
      if (error instanceof EngineError && error.message.includes('active endpoints')) return false;
      if (!hasStatus(error, 404)) throw error;
    }
    this.#clusterIds.delete(Id);
    return true;
  }

  async #isNeeded(local: EngineNetwork, id: string): Promise<boolean> {
    const { networks, overlays, known } = this.directory;
    if (local.Driver === ENGINE_DRIVER) return overlays.has(id) || networks.get(id)?.spec?.attachable || !known;
    if (networks.has(id) || [...this.#held.values()].some((ids) => ids.includes(id))) return true;
    // A container that is created but not started has no endpoint, so the Engine would let its network go.
    const query = { all: true, filters: { network: [local.Name], status: ['created', 'running', 'paused'] } };
    const options = { query, signal: this.signal, timeoutMs: ENGINE_TIMEOUT_MS };
    return (await this.engine.json<unknown[]>('GET', '/containers/json', options)).length > 0;
  }

  async #sweep(): Promise<void> {
    const kept: EngineNetwork[] = [];
    for (const local of await this.#list()) {
      const id = clusterIdOf(local);
      if (!id || (await this.#isNeeded(local, id)) || !(await this.#remove(local))) kept.push(local);
    }
    const attachable = [...this.directory.networks.values()].filter(({ spec }) => spec?.attachable);
    for (const id of this.#complaints.keys()) if (!this.directory.networks.has(id)) this.#complaints.delete(id);
    for (const network of attachable) {
      await this.#ensure(network, kept).catch((error: unknown) => {
        if (error instanceof EngineUnreachable) throw error;
        const complaint = `containers cannot attach here: ${messageOf(error)}`;
        if (this.#complaints.get(network.id) !== complaint) this.runtime.log.warn(complaint);
        this.#complaints.set(network.id, complaint);
      });
    }
  }
}
