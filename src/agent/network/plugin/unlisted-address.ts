// The Engine puts each address that it knows of into /etc/hosts and its resolver, and lets only its own overlay
// driver mark a network as ingress. So it is not told of a task's ingress address, and we set that ourselves.
import { Commands } from '../kernel/commands.js';
import { macOf } from '../kernel/names.js';

/** `cidr` is the address with its prefix length. False if the Engine has yet to move the interface in. */
export async function setUnlistedAddress(sandbox: string, cidr: string): Promise<boolean> {
  const inside = new Commands(sandbox);
  const mac = macOf(cidr.split('/')[0] ?? '');
  const links = await inside.json<{ ifname: string; address?: string }>('ip', 'link', 'show');
  // A container may rename its interfaces, and the name goes into a command.
  const link = links.find(({ ifname, address }) => address === mac && /^eth\d+$/.test(ifname));
  if (link) await inside.batch('ip', [`address replace ${cidr} broadcast + dev ${link.ifname}`]);
  return link !== undefined;
}
