// Traffic does not cross between stock Docker's overlays and ours, so each network's tasks stay on one kind of node.

import { labelsOf, nameOf, own } from '../../api/objects.js';
import type { Network, Task } from '../../api/swarmkit.js';
import { kindOfNode, type NodeKind } from '../../model/capabilities.js';
import { hasHandMadeTunnel, isEncrypted, isOverlay, NODES_LABEL } from '../../model/networks.js';
import type { View } from '../../model/view.js';
import type { ClusterUsage } from './cluster-usage.js';
import type { Filter } from './filters.js';

export const KIND_NAMES: Readonly<Record<NodeKind, string>> = { starling: 'Starling', docker: 'stock Docker' };

export function pinnedKindOf(network: Network | undefined): NodeKind | undefined {
  const kind = network && isOverlay(network) ? own(labelsOf(network), NODES_LABEL) : undefined;
  return kind === 'starling' || kind === 'docker' ? kind : undefined;
}

/** Undefined for a network with no tasks and no label, which may go either way. */
export function sideOf(totals: ClusterUsage, network: Network): NodeKind | undefined {
  const [ours, stock] = [totals.attached.of(`${network.id}/starling`), totals.attached.of(`${network.id}/docker`)];
  return pinnedKindOf(network) ?? (ours + stock === 0 ? undefined : ours > stock ? 'starling' : 'docker');
}

export function overlaysOf(view: View, task: Task): Network[] {
  return task.networks.flatMap(({ network: copy }) => {
    const network = view.get('network', copy?.id ?? '') ?? copy;
    return network && isOverlay(network) ? [network] : [];
  });
}

export interface Side {
  readonly kind: NodeKind;
  readonly why: string;
  /** Of the nodes of its kind, only those with a tunnel that the user has set up will do. */
  readonly handMade?: boolean;
}

/** The sides that the task's networks have taken. Two that differ leave it no node. */
export function sidesOf(view: View, totals: ClusterUsage, task: Task, stockMayLead: boolean): Side[] {
  const overlays = overlaysOf(view, task);
  const sides = overlays.flatMap((network): Side[] => {
    const kind = sideOf(totals, network);
    if (kind) return [{ kind, why: `network ${nameOf(network)} is on ${KIND_NAMES[kind]} nodes` }];
    // A stock leader would put the network's next task on a stock node, wherever the others are.
    const why = `network ${nameOf(network)} stays on stock Docker nodes while a stock manager can lead`;
    return stockMayLead ? [{ kind: 'docker', why }] : [];
  });
  // Nor does it cross between a hand-made tunnel and the one that nodes set up themselves.
  const encrypted = overlays.find(isEncrypted);
  if (!encrypted || sides.some(({ kind }) => kind === 'docker') || !view.all('node').some(hasHandMadeTunnel))
    return sides;
  const why = `network ${nameOf(encrypted)} is encrypted, and stays on the nodes whose data path is a WireGuard interface`;
  return [...sides, { kind: 'starling', handMade: true, why }];
}

export function sideFilter(sides: readonly Side[]): Filter {
  return {
    headline: (nodes) => `overlay traffic cannot reach ${nodes}`,
    remedy: 'move the network with swarmctl migrate network, or add a node of its kind',
    dynamic: true,
    refuse: ({ node }) =>
      sides.find(({ kind, handMade }) => kind !== kindOfNode(node) || (handMade && !hasHandMadeTunnel(node)))?.why,
  };
}
