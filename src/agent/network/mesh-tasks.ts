// Makes a task's container fit for the routing mesh: its ingress address, and the way back for its replies.
import { PortConfig_Protocol, type Task } from '../../api/swarmkit.js';
import { isIngress, isMeshPort, isOverlay } from '../../model/networks.js';
import { ipv4Of, ipv6Of } from './kernel/names.js';
import { addressesOf, type Inside, lookInside } from './kernel/sandbox.js';
import { disguiseLookalikes, firstReplyRoutes, routeRepliesThroughMesh } from './kernel/task-routes.js';
import type { Parts } from './parts.js';
import type { LocalEndpoint } from './plugin/local-endpoints.js';
import { addressLine, setUnlistedAddress } from './plugin/unlisted-address.js';
import { attachmentsOf, gatewayOf } from './task-attachments.js';

export class MeshTasks {
  /** By endpoint: what `begin` left in a container that has yet to start. */
  readonly #begun = new Map<string, Inside>();

  constructor(private readonly parts: Pick<Parts, 'directory' | 'endpoints' | 'kernel'>) {}

  /**
   * For an endpoint whose interface has just arrived in the container, at the other end of `veth`. One process then
   * does all that most tasks need there. If it fails, `join` does the work step by step, and says what is wrong.
   */
  async begin({ id, networkId, addresses, sandbox, unlisted }: LocalEndpoint, veth: string): Promise<void> {
    const { directory, endpoints, kernel } = this.parts;
    const network = directory.networks.get(networkId);
    const [address, gateway] = [ipv4Of(addresses), network && gatewayOf({ network, addresses })];
    if (!isIngress(network) || !sandbox || !address || !gateway) return;
    try {
      // The Engine chooses the interface's name, but `ip` also takes its number.
      const own = unlisted ? [addressLine(unlisted, `if${await kernel.commandsIn(networkId).peerOf(veth)}`)] : [];
      const inside = await lookInside(sandbox, [...own, ...firstReplyRoutes(address, gateway)]);
      if (endpoints.get(id)) this.#begun.set(id, inside);
    } catch {
      if (unlisted) await setUnlistedAddress(sandbox, unlisted);
    }
  }

  forget(endpointId: string): void {
    this.#begun.delete(endpointId);
  }

  /** For a container that runs. It is safe to repeat. */
  async join(task: Task): Promise<void> {
    const { endpoints, kernel } = this.parts;
    const attachments = attachmentsOf(task);
    const ingress = attachments.find(({ network }) => isIngress(network));
    if (!ingress) return;
    const endpoint = endpoints
      .all()
      .find(({ taskId, networkId, sandbox }) => sandbox && taskId === task.id && networkId === ingress.network.id);
    const [address, gateway] = [ipv4Of(endpoint?.addresses ?? []), gatewayOf(ingress)];
    if (!endpoint?.sandbox || !address || !gateway) throw new Error('the container is not on the ingress network');
    const { id, sandbox, unlisted } = endpoint;
    // Other interfaces may have arrived since. Those of overlays have the addresses that the task says.
    const begun = attachments.every(({ network }) => isOverlay(network)) ? this.#begun.get(id) : undefined;
    this.forget(id);
    const { links, rules } = begun ?? (await lookInside(sandbox));
    if (unlisted && !(await setUnlistedAddress(sandbox, unlisted, links))) {
      throw new Error('the container has no interface on the ingress network');
    }
    const udp =
      task.endpoint?.ports.filter((port) => isMeshPort(port) && port.protocol === PortConfig_Protocol.UDP) ?? [];
    const ports = udp.map(({ targetPort, publishedPort }) => targetPort || publishedPort);
    const given = attachments.flatMap(({ network, addresses }) => (isOverlay(network) && ipv4Of(addresses)) || []);
    await Promise.all([
      (!begun || ports.length > 0) && routeRepliesThroughMesh(sandbox, address, gateway, ports, rules),
      disguiseLookalikes(kernel.commandsIn(ingress.network.id), address, [...addressesOf(links), ...given]),
    ]);
    const [address6, gateway6] = [ipv6Of(endpoint.addresses), gatewayOf(ingress, ipv6Of)];
    // A container may have switched IPv6 off, and still serves IPv4.
    if (address6 && gateway6) await routeRepliesThroughMesh(sandbox, address6, gateway6, ports).catch(() => {});
  }
}
