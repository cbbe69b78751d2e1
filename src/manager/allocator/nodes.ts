// Gives a node its own address on each overlay that it takes part in. Load balancing there speaks from it.

import { NetworkAttachment, type Node } from '../../api/swarmkit.js';
import { dataPathOf, hasStockOverlay } from '../../model/networks.js';
import { type Context, noAddress, readyNetwork, Wait } from './context.js';

/** One full network does not keep the node off the others. */
export function allocateNode(context: Context, node: Node): { readonly node: Node; readonly waits: Wait[] } {
  const needed = new Set(context.holdings.neededBy(node.id));
  const ingress = context.ingress();
  if (ingress && (hasStockOverlay(node) || dataPathOf(node))) needed.add(ingress.id);
  const attachments = node.attachments.filter(
    ({ network, addresses }) => addresses.length > 0 && needed.delete(network?.id ?? ''),
  );
  const kept = attachments.length;
  const waits: Wait[] = [];
  for (const id of needed) {
    const ready = readyNetwork(context, id);
    if (ready instanceof Wait) waits.push(ready);
    if (ready instanceof Wait || !ready.overlay) continue;
    const { pool } = ready.overlay;
    const full = pool.shortOf(1);
    if (full) waits.push(noAddress(ready.network, 'the node', full));
    else {
      const addresses = pool.families.map((family) => pool.next(family));
      attachments.push({ ...NetworkAttachment.fromPartial({ addresses }), network: ready.network });
    }
  }
  const same = kept === node.attachments.length && kept === attachments.length;
  return { node: same ? node : { ...node, attachments }, waits };
}
