// How a container's settings are written.
import { ContainerSpec_Isolation } from '../../api/swarmkit.js';
import { parseIp } from '../../model/ip.js';

export const ISOLATIONS = {
  default: ContainerSpec_Isolation.ISOLATION_DEFAULT,
  process: ContainerSpec_Isolation.ISOLATION_PROCESS,
  hyperv: ContainerSpec_Isolation.ISOLATION_HYPERV,
};

/** Takes Docker's `name:address` or `name=address`, and gives the line of /etc/hosts. */
export function hostLine(text: string): string {
  const [, name, address = ''] = /^([^:=\s]+)[:=]\s*\[?(.*?)\]?$/.exec(text) ?? [];
  if (!parseIp(address) && address !== 'host-gateway') throw new Error('expected NAME:ADDRESS');
  return `${address} ${name}`;
}
