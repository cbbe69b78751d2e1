// A task's places on its networks.
import type { Network, NetworkAttachment, Task } from '../../api/swarmkit.js';
import { contains, parseAddress } from '../../model/ip.js';
import { subnetsOf } from '../../model/subnets.js';
import { ipv4Of } from './kernel/names.js';

export type Attachment = NetworkAttachment & { readonly network: Network };

export function attachmentsOf(task: Task): Attachment[] {
  return task.networks.filter((attachment): attachment is Attachment => attachment.network !== undefined);
}

/** The gateway of the subnet that the task's IPv4 address is in. Every node's bridge has that address. */
export function gatewayOf(
  { network, addresses }: { readonly network: Network; readonly addresses: readonly string[] },
  addressOf = ipv4Of,
): string | undefined {
  const ip = parseAddress(addressOf(addresses) ?? '');
  return ip && subnetsOf(network).find(({ cidr }) => contains(cidr, ip))?.gateway;
}
