// Counts the addresses in use on a network, from the objects that hold them.

import type { Network } from '../api/swarmkit.js';
import { AddressPool } from '../model/address-pool.js';
import { encodeAddressUse } from '../model/address-use.js';
import { isIngress, isOverlay } from '../model/networks.js';
import { hasEnded } from '../model/tasks.js';
import type { View } from '../model/view.js';

export function withAddressUse(view: View, network: Network): Network {
  if (!network.driverState || !isOverlay(network)) return network;
  const { id } = network;
  const pool = new AddressPool(network);
  const tasks = view.find('task', 'network', id).filter((task) => !hasEnded(task));
  const attachments = [tasks.flatMap((task) => task.networks), view.all('node').flatMap((node) => node.attachments)];
  for (const attachment of attachments.flat()) if (attachment.network?.id === id) pool.count(attachment.addresses, 1);
  for (const { endpoint } of isIngress(network) ? view.all('service') : view.find('service', 'network', id)) {
    for (const { networkId, addr } of endpoint?.virtualIps ?? []) if (networkId === id) pool.count([addr], 1);
  }
  const uses = pool.subnets.map(({ subnet: { cidr }, held, free }) => ({
    cidr,
    used: held + (cidr.family === 4 ? 2 : 1),
    free,
  }));
  return { ...network, extra: encodeAddressUse(uses) };
}
