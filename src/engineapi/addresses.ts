// The addresses of `swarm init` and `swarm join`, each of which may be an IP address or an interface's name.
import { existsSync, readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import { invalidArgument } from '../api/errors.js';
import { DEFAULT_PORT, type HostPort, isWildcard, joinHostPort } from '../model/address.js';
import type { NodeAddresses } from './backend.js';

export interface Interface {
  readonly name: string;
  readonly addresses: readonly string[];
  /** Backed by hardware, or by a hypervisor's. */
  readonly physical: boolean;
}

/** In a network namespace, /sys may still show the host's interface of the same name. */
function isPhysical(name: string, mac: string | undefined): boolean {
  const folder = `/sys/class/net/${name}`;
  return existsSync(`${folder}/device`) && readFileSync(`${folder}/address`, 'utf8').trim() === mac;
}

export function systemInterfaces(): Interface[] {
  return Object.entries(networkInterfaces()).map(([name, entries = []]) => ({
    name,
    addresses: entries.map(({ address }) => address),
    physical: isPhysical(name, entries[0]?.mac),
  }));
}

const isLinkLocal = (address: string): boolean => /^(169\.254\.|fe[89ab].:)/i.test(address);
const isLoopback = (address: string): boolean => address.startsWith('127.') || address === '::1';
const ENGINE_BRIDGE = /^(docker\d+|docker_gwbridge|br-[0-9a-f]{12})$/;

/** An interface's IPv4 addresses, or else its IPv6 ones. */
function preferred(addresses: readonly string[]): string[] {
  const routable = addresses.filter((address) => !isLinkLocal(address));
  const v4 = routable.filter((address) => isIP(address) === 4);
  return v4.length > 0 ? v4 : routable;
}

function resolveHost(host: string, interfaces: readonly Interface[], refusal: string, wildcardAllowed = false): string {
  const named = interfaces.find(({ name }) => name === host);
  if (!named) {
    if (isIP(host) && (wildcardAllowed || !isWildcard(host))) return host;
    throw invalidArgument(refusal);
  }
  const [first, second] = preferred(named.addresses);
  if (!first) throw invalidArgument(`interface ${host} has no usable IPv4 or IPv6 address`);
  if (second)
    throw invalidArgument(`interface ${host} has more than one IPv${isIP(first)} address (${first} and ${second})`);
  return first;
}

/** The docker client recognises these refusals, and adds a hint about --advertise-addr. */
function systemAddress(interfaces: readonly Interface[]): string {
  const candidates = interfaces
    .filter(({ name }) => name !== 'lo' && !ENGINE_BRIDGE.test(name))
    .flatMap((each) =>
      preferred(each.addresses.filter((address) => !isLoopback(address))).map((address) => ({ ...each, address })),
    );
  const [first, second] = candidates.some(({ physical }) => physical)
    ? candidates.filter(({ physical }) => physical)
    : candidates;
  if (!first) throw invalidArgument("could not find the system's IP address");
  if (!second) return first.address;
  const where =
    first.name === second.name
      ? `interface ${first.name} (${first.address} and ${second.address})`
      : `different interfaces (${first.address} on ${first.name} and ${second.address} on ${second.name})`;
  throw invalidArgument(
    `could not choose an IP address to advertise since this system has multiple addresses on ${where}`,
  );
}

/** The port may be left out, and an IPv6 address then needs no brackets. */
function split(field: string, text: string, defaultPort: number): HostPort {
  const address = text.trim().replace(/^tcp:\/\//, '');
  if (isIP(address)) return { host: address, port: defaultPort };
  const [, bracketed, plain, port] = /^(?:\[([^\]]+)\]|([^:]*))(?::(\d{0,5}))?$/.exec(address) ?? [];
  const host = bracketed ?? plain;
  if (text === '') throw invalidArgument(`invalid ${field} "": invalid empty address`);
  if (host === undefined || Number(port) > 65_535) {
    throw invalidArgument(
      `invalid ${field} ${JSON.stringify(text)}: expected HOST or HOST:PORT, with a port up to 65535`,
    );
  }
  return { host, port: port ? Number(port) : defaultPort };
}

export function remoteAddress(text: string): string {
  const { host, port } = split('remoteAddr', text, DEFAULT_PORT);
  return joinHostPort(host || '0.0.0.0', port);
}

export interface GivenAddresses {
  readonly listen: string;
  readonly advertise: string;
  readonly dataPath: string;
}

/** A joiner that names no address to advertise is known by the one that it calls from. */
export function resolveAddresses(given: GivenAddresses, interfaces: readonly Interface[]): NodeAddresses {
  const listen = split('ListenAddr', given.listen, DEFAULT_PORT);
  const must = (what: string, port: string): string => `${what} IP address or network interface (${port} port number)`;
  const listenHost = resolveHost(
    listen.host || '0.0.0.0',
    interfaces,
    must('listen address must be an', 'with optional'),
    true,
  );
  const advertise = given.advertise ? split('AdvertiseAddr', given.advertise, listen.port) : undefined;
  return {
    listenAddress: joinHostPort(listenHost, listen.port),
    advertiseAddress:
      advertise &&
      joinHostPort(
        resolveHost(advertise.host, interfaces, must('advertise address must be a non-zero', 'with optional')),
        advertise.port,
      ),
    dataPathAddress: given.dataPath
      ? resolveHost(given.dataPath, interfaces, must('data path address must be a non-zero', 'without a'))
      : undefined,
  };
}

/** A founder must know its own address: the one that it listens on, or else the only one that the host has. */
export function resolveFounderAddresses(
  given: GivenAddresses,
  interfaces: readonly Interface[],
): NodeAddresses & { readonly advertiseAddress: string } {
  const resolved = resolveAddresses(given, interfaces);
  const { host, port } = split('ListenAddr', resolved.listenAddress, DEFAULT_PORT);
  const advertiseAddress =
    resolved.advertiseAddress ?? joinHostPort(isWildcard(host) ? systemAddress(interfaces) : host, port);
  return {
    ...resolved,
    advertiseAddress,
    ...(!resolved.advertiseAddress && isWildcard(host) && { advertiseGuessed: true }),
  };
}
