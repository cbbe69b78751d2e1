// The Engine puts each address that it knows of into /etc/hosts and its resolver, and lets only its own overlay
// driver mark a network as ingress. So it is not told of a task's ingress address, and we set that ourselves.
import { Commands } from '../kernel/commands.js';
import { macOf } from '../kernel/names.js';
import { addressesOf, type Link, lookInside } from '../kernel/sandbox.js';

export const addressLine = (cidr: string, device: string): string =>
  `address replace ${cidr} broadcast + dev ${device}`;

/** `cidr` is the address with its prefix length. False if the Engine has yet to move the interface in. */
export async function setUnlistedAddress(sandbox: string, cidr: string, known?: readonly Link[]): Promise<boolean> {
  const mac = macOf(cidr.split('/')[0] ?? '');
  const links = known ?? (await lookInside(sandbox)).links;
  // A container may rename its interfaces, and the name goes into a command.
  const link = links.find(({ ifname, address }) => address === mac && /^eth\d+$/.test(ifname));
  if (link && !addressesOf([link]).includes(cidr))
    await new Commands(sandbox).batch('ip', [addressLine(cidr, link.ifname)]);
  return link !== undefined;
}
