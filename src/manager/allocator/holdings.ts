// Who holds what on each overlay. It mirrors the head and decides nothing, so it cannot leak or give twice.

import type { Endpoint_VirtualIP, Network, NetworkAttachment, Node, Service, Task } from '../../api/swarmkit.js';
import { AddressPool } from '../../model/address-pool.js';
import { isOverlay, vxlanIdsOf } from '../../model/networks.js';
import { hasEnded } from '../../model/tasks.js';

export class Overlay {
  readonly pool: AddressPool;
  readonly vxlanIds: readonly number[];
  /** The nodes that have an address here. */
  readonly members = new Set<string>();
  /** Live tasks by node. Those under the empty ID have no node yet. */
  readonly tasksOn = new Map<string, number>();
  /** The network is gone, but its VXLAN IDs stay taken until its last task has stopped. */
  removed = true;

  constructor(network: Network) {
    this.pool = new AddressPool(network);
    this.vxlanIds = vxlanIdsOf(network);
  }
}

export interface HoldingsListener {
  /** Something that waits for this network might now go on. */
  eased(networkId: string): void;
  /** The node's first task on a network has come, or its last has gone. */
  nodeNeedsChanged(nodeId: string): void;
}

export class Holdings {
  readonly overlays = new Map<string, Overlay>();
  readonly #tasks = new Map<string, Pick<Task, 'networks' | 'nodeId'>>();
  readonly #services = new Map<string, readonly Endpoint_VirtualIP[]>();
  readonly #nodes = new Map<string, readonly NetworkAttachment[]>();
  readonly #neededBy = new Map<string, Set<string>>();

  constructor(private readonly listener: HoldingsListener) {}

  /** The overlays on which a node has live tasks. */
  neededBy(nodeId: string): ReadonlySet<string> {
    return this.#neededBy.get(nodeId) ?? new Set();
  }

  network(id: string, network: Network | undefined): void {
    const overlay = network?.driverState && isOverlay(network) ? this.#overlay(network) : this.overlays.get(id);
    if (overlay) overlay.removed = !network;
    this.#forgetIfUnused(id);
    this.listener.eased(id);
  }

  task(id: string, task: Task | undefined): void {
    const before = this.#tasks.get(id);
    const after = task && task.networks.length > 0 && !hasEnded(task) ? task : undefined;
    if (before?.networks === after?.networks && before?.nodeId === after?.nodeId) return;
    if (after) {
      this.#tasks.set(id, { networks: after.networks, nodeId: after.nodeId });
      this.#countTask(after, 1);
    } else this.#tasks.delete(id);
    if (before) this.#countTask(before, -1);
  }

  service(id: string, service: Service | undefined): void {
    const before = this.#services.get(id) ?? [];
    const after = service?.endpoint?.virtualIps ?? [];
    if (before === after) return;
    if (after.length > 0) this.#services.set(id, after);
    else this.#services.delete(id);
    for (const { networkId, addr } of after) this.overlays.get(networkId)?.pool.count([addr], 1);
    for (const { networkId, addr } of before) {
      this.overlays.get(networkId)?.pool.count([addr], -1);
      this.listener.eased(networkId);
    }
  }

  node(id: string, node: Node | undefined): void {
    const before = this.#nodes.get(id) ?? [];
    const after = node?.attachments ?? [];
    if (before === after) return;
    if (after.length > 0) this.#nodes.set(id, after);
    else this.#nodes.delete(id);
    for (const { network, addresses } of before) {
      const overlay = this.overlays.get(network?.id ?? '');
      overlay?.pool.count(addresses, -1);
      overlay?.members.delete(id);
      this.listener.eased(network?.id ?? '');
    }
    for (const { network, addresses } of after) {
      const overlay = this.overlays.get(network?.id ?? '');
      overlay?.pool.count(addresses, 1);
      if (addresses.length > 0) overlay?.members.add(id);
    }
  }

  #countTask({ networks, nodeId }: Pick<Task, 'networks' | 'nodeId'>, delta: 1 | -1): void {
    for (const { network, addresses } of networks) {
      if (!network?.driverState || !isOverlay(network)) continue;
      const { pool, tasksOn } = this.#overlay(network);
      pool.count(addresses, delta);
      const count = (tasksOn.get(nodeId) ?? 0) + delta;
      if (count > 0) tasksOn.set(nodeId, count);
      else tasksOn.delete(nodeId);
      if (nodeId && count === Math.max(delta, 0)) this.#need(nodeId, network.id, count > 0);
      if (delta > 0) continue;
      this.#forgetIfUnused(network.id);
      this.listener.eased(network.id);
    }
  }

  #need(nodeId: string, networkId: string, needed: boolean): void {
    const ids = this.#neededBy.get(nodeId) ?? new Set();
    if (needed) ids.add(networkId);
    else ids.delete(networkId);
    if (ids.size > 0) this.#neededBy.set(nodeId, ids);
    else this.#neededBy.delete(nodeId);
    this.listener.nodeNeedsChanged(nodeId);
  }

  #overlay(network: Network): Overlay {
    const overlay = this.overlays.get(network.id) ?? new Overlay(network);
    this.overlays.set(network.id, overlay);
    return overlay;
  }

  #forgetIfUnused(id: string): void {
    const overlay = this.overlays.get(id);
    if (overlay?.removed && overlay.tasksOn.size === 0) this.overlays.delete(id);
  }
}
