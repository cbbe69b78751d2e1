// Finds the address and the interface by which this node exchanges VXLAN packets with the others.
import { lookup } from 'node:dns/promises';
import { existsSync } from 'node:fs';
import { splitHostPort } from '../../../model/address.js';
import { formatIp, parseIp } from '../../../model/ip.js';
import { onHost } from './commands.js';
import { MESH_LINK, userspaceSocket } from './names.js';

export interface LocalPath {
  readonly address: string;
  /** False if the address is on no interface, as behind one-to-one NAT. */
  readonly local: boolean;
  readonly device: string;
  readonly mtu: number;
  /** It is a WireGuard interface that the user has set up. */
  readonly wireguard: boolean;
}

export interface Interface {
  readonly ifname: string;
  readonly mtu: number;
  readonly linkinfo?: { readonly info_kind?: string };
  readonly addr_info: readonly { readonly family: string; readonly local: string; readonly scope: string }[];
}

interface Route {
  readonly dev?: string;
  readonly prefsrc?: string;
}

function addressOn({ addr_info }: Interface): string | undefined {
  const usable = addr_info.filter(({ scope }) => scope !== 'link');
  return (usable.find(({ family }) => family === 'inet') ?? usable[0])?.local;
}

function isWireGuard({ ifname, linkinfo }: Interface): boolean {
  return linkinfo?.info_kind === 'wireguard' || (linkinfo?.info_kind === 'tun' && existsSync(userspaceSocket(ifname)));
}

export function listInterfaces(): Promise<Interface[]> {
  return onHost.json<Interface>('ip', '-details', 'address', 'show');
}

/** `chosen` is an IP address or an interface's name. `outward` is the interface of the default route. */
export function pathOn(interfaces: readonly Interface[], chosen: string, outward?: string): LocalPath {
  const ip = parseIp(chosen);
  const named = interfaces.find(({ ifname }) => ifname === chosen);
  const address = ip ? formatIp(ip) : named && addressOn(named);
  if (!address) {
    throw new Error(`the data path ${JSON.stringify(chosen)} is neither an IP address nor an interface that has one`);
  }
  const holder = named ?? interfaces.find(({ addr_info }) => addr_info.some(({ local }) => local === address));
  // An address on the loopback device is reached through some other one.
  const routed = holder?.ifname === 'lo' || !holder ? interfaces.find(({ ifname }) => ifname === outward) : undefined;
  const device = routed ?? holder;
  if (!device) throw new Error(`the data path address ${address} is on no interface, and there is no default route`);
  return {
    address,
    local: holder !== undefined,
    device: device.ifname,
    mtu: device.ifname === 'lo' ? 1500 : device.mtu,
    wireguard: device === holder && isWireGuard(device),
  };
}

async function sourceTowards(manager: string): Promise<string | undefined> {
  const { address } = await lookup(splitHostPort(manager, 0).host);
  const [route] = await onHost.json<Route>('ip', 'route', 'get', address);
  return /^(127\.|::1$)/.test(route?.prefsrc ?? '') ? undefined : route?.prefsrc;
}

/** With no choice made, it is the address from which this host reaches a manager. */
export async function findDataPath(
  chosen: string | undefined,
  managers: readonly string[],
  listed?: readonly Interface[],
): Promise<LocalPath> {
  const [interfaces, [outward]] = await Promise.all([
    listed ?? listInterfaces(),
    onHost.json<Route>('ip', 'route', 'show', 'default'),
  ]);
  if (chosen) {
    const known = parseIp(chosen) || interfaces.some(({ ifname }) => ifname === chosen);
    const host = known ? undefined : await lookup(chosen).catch(() => undefined);
    return pathOn(interfaces, host?.address ?? chosen, outward?.dev);
  }
  for (const manager of managers) {
    const source = await sourceTowards(manager).catch(() => undefined);
    if (source) return pathOn(interfaces, source, outward?.dev);
  }
  const isUplink = ({ ifname }: Interface): boolean => !/^(lo$|docker|br-)/.test(ifname) && ifname !== MESH_LINK.outer;
  const first = interfaces.find((candidate) => isUplink(candidate) && addressOn(candidate));
  return pathOn(interfaces, outward?.dev ?? first?.ifname ?? '127.0.0.1', outward?.dev);
}
