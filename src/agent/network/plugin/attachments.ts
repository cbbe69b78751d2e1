// Plain containers on attachable networks. The leader holds each one's addresses in a task of its own kind.
import { equal } from '../../../api/equal.js';
import { Code, hasCode, messageOf } from '../../../api/errors.js';
import { EndpointsDefinition } from '../../../api/starling.js';
import { NetworkAttachmentConfig, ResourceAllocatorDefinition } from '../../../api/swarmkit.js';
import { ignoreStatus, path } from '../../../engine/client.js';
import { ENGINE_DRIVER } from '../../../model/networks.js';
import { ENGINE_TIMEOUT_MS } from '../engine-networks.js';
import type { Parts } from '../parts.js';
import type { LocalEndpoint } from './local-endpoints.js';

const CALL_TIMEOUT_MS = 10_000;
const MANAGER_WAIT_MS = 5000;
const SHORT_ID_LENGTH = 12;

interface Inspection {
  readonly Id: string;
  readonly Name: string;
  readonly Config?: { readonly Hostname?: string };
  readonly State?: { readonly Running?: boolean; readonly Error?: string };
  readonly HostConfig?: { readonly RestartPolicy?: { readonly Name?: string } };
  readonly NetworkSettings?: {
    readonly Networks?: Readonly<Record<string, { readonly EndpointID?: string; readonly Aliases?: string[] | null }>>;
  };
}

export class Attachments {
  /** While there is one, an attachment with no endpoint may be about to get it. */
  #attaching = 0;
  /** Attachments whose names the leader has. */
  readonly #named = new Set<string>();

  constructor(private readonly parts: Parts) {}

  async attach<T>(networkId: string, addresses: string[], use: (attachmentId: string) => Promise<T>): Promise<T> {
    this.#attaching++;
    let attachmentId = '';
    try {
      const { channel, signal } = await this.parts.feed.whenFollowing(MANAGER_WAIT_MS);
      const config = NetworkAttachmentConfig.fromPartial({ target: networkId, addresses });
      ({ attachmentId } = await channel
        .client(ResourceAllocatorDefinition)
        .attachNetwork({ config, containerId: '' }, { signal, timeoutMs: CALL_TIMEOUT_MS }));
      return await use(attachmentId);
    } catch (error) {
      if (attachmentId) await this.detach(attachmentId);
      throw error;
    } finally {
      this.#attaching--;
    }
  }

  /** It never rejects: `reconcile` finds what is left. */
  async detach(attachmentId: string): Promise<void> {
    const { feed, runtime } = this.parts;
    this.#named.delete(attachmentId);
    await feed.session?.channel
      .client(ResourceAllocatorDefinition)
      .detachNetwork({ attachmentId }, { timeoutMs: MANAGER_WAIT_MS })
      .catch((error: unknown) => {
        if (!hasCode(error, Code.NotFound)) runtime.log.debug(`cannot give up an attachment yet: ${messageOf(error)}`);
      });
  }

  /** Gives up the attachments that no container uses, and tells the leader the names of the others. */
  async reconcile(): Promise<void> {
    const { directory, endpoints, nodeId, feed } = this.parts;
    if (!feed.session) return;
    const attached = endpoints.all().filter((endpoint) => endpoint.attached);
    const used = new Set(attached.map(({ taskId }) => taskId));
    const held = [...directory.overlays.values()].flatMap((view) => view.tasksOf(nodeId));
    const unused = this.#attaching > 0 ? [] : held.filter(({ id, serviceId }) => !serviceId && !used.has(id));
    for (const { id } of unused) await this.detach(id);
    for (const endpoint of attached)
      if (endpoint.sandbox && !this.#named.has(endpoint.taskId)) await this.#name(endpoint);
  }

  forgetNames(): void {
    this.#named.clear();
  }

  /** A booting Engine starts its containers before we can reach a manager. As Swarm does, we start those later. */
  async startStranded(): Promise<void> {
    const { engine, directory, runtime, signal } = this.parts;
    const network = [...directory.networks.values()].flatMap(({ spec }) =>
      spec?.attachable ? (spec.annotations?.name ?? []) : [],
    );
    if (network.length === 0) return;
    const query = { all: true, filters: { status: ['exited', 'created'], network } };
    const options = { signal, timeoutMs: ENGINE_TIMEOUT_MS };
    for (const { Id } of await engine.json<{ Id: string }[]>('GET', '/containers/json', { ...options, query })) {
      const { State, HostConfig, Name } = (await this.#inspect(Id)) ?? {};
      const persistent = ['always', 'unless-stopped'].includes(HostConfig?.RestartPolicy?.Name ?? '');
      if (!persistent || State?.Running || !State?.Error?.includes(ENGINE_DRIVER)) continue;
      await engine
        .json('POST', path`/containers/${Id}/start`, options)
        .catch((error: unknown) => runtime.log.warn(`cannot start container ${Name}: ${messageOf(error)}`));
    }
  }

  #inspect(containerId: string): Promise<Inspection | undefined> {
    const { engine, signal } = this.parts;
    return engine
      .json<Inspection>('GET', path`/containers/${containerId}/json`, { signal, timeoutMs: ENGINE_TIMEOUT_MS })
      .catch(ignoreStatus(404));
  }

  async #name({ id, engineNetworkId, networkId, taskId }: LocalEndpoint): Promise<void> {
    const { directory, engineNetworks, feed } = this.parts;
    const containerId = (await engineNetworks.endpointsOn(engineNetworkId)).get(id);
    const container = containerId ? await this.#inspect(containerId) : undefined;
    const record = directory.overlays.get(networkId)?.tasks.get(taskId);
    const session = feed.session;
    if (!container || !record || !session) return;
    const settings = Object.values(container.NetworkSettings?.Networks ?? {}).find(
      ({ EndpointID }) => EndpointID === id,
    );
    const all = [container.Name.slice(1), container.Id.slice(0, SHORT_ID_LENGTH), container.Config?.Hostname ?? ''];
    const names = [...new Set([...all, ...(settings?.Aliases ?? [])])].filter(Boolean);
    if (!equal(record.names, names)) {
      await session.channel
        .client(EndpointsDefinition)
        .nameAttachment({ attachmentId: taskId, containerId: container.Id, names }, { timeoutMs: CALL_TIMEOUT_MS })
        .catch((error: unknown) => {
          if (!hasCode(error, Code.NotFound, Code.InvalidArgument)) throw error;
          if (hasCode(error, Code.InvalidArgument)) this.parts.runtime.log.warn(`${names[0]}: ${error.message}`);
        });
    }
    this.#named.add(taskId);
  }
}
