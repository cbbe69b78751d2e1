import { invalidArgument } from '../api/errors.js';
import { nameOf, own } from '../api/objects.js';
import {
  type EndpointSpec,
  EndpointSpec_ResolutionMode,
  type Node,
  type PortConfig,
  PortConfig_Protocol,
  PortConfig_PublishMode,
  type Service,
} from '../api/swarmkit.js';
import { checkEnum, ensure, firstClash } from './checks.js';
import { DEFAULT_VXLAN_PORT } from './defaults.js';
import { DATA_PATH_LABELS, isMeshPort, publishedName } from './networks.js';
import { hostnameOf } from './nodes.js';
import type { View } from './view.js';

const MAX_PORT = 65_535;
const { HOST, INGRESS } = PortConfig_PublishMode;

const keyOf = ({ protocol, publishedPort }: PortConfig): string => `${protocol}/${publishedPort}`;
const chosenPorts = (endpoint: EndpointSpec | undefined): PortConfig[] =>
  endpoint?.ports.filter(({ publishedPort }) => publishedPort !== 0) ?? [];

export function checkEndpoint(endpoint: EndpointSpec | undefined): void {
  if (!endpoint) return;
  checkEnum('EndpointSpec: Mode', endpoint.mode, EndpointSpec_ResolutionMode);
  for (const [i, port] of endpoint.ports.entries()) {
    const field = `EndpointSpec: Ports[${i}]`;
    checkEnum(`${field}.Protocol`, port.protocol, PortConfig_Protocol);
    checkEnum(`${field}.PublishMode`, port.publishMode, PortConfig_PublishMode);
    ensure(port.targetPort <= MAX_PORT, `${field}.TargetPort ${port.targetPort} is above ${MAX_PORT}`);
    ensure(port.publishedPort <= MAX_PORT, `${field}.PublishedPort ${port.publishedPort} is above ${MAX_PORT}`);
    ensure(
      port.publishMode !== INGRESS || endpoint.mode !== EndpointSpec_ResolutionMode.DNSRR,
      "EndpointSpec: port published with ingress mode can't be used with dnsrr mode",
    );
  }
  ensure(!firstClash(chosenPorts(endpoint), keyOf), 'EndpointSpec: duplicate published ports provided');
}

/** An ingress port is taken on every host. Two host-mode services may share one, on different nodes. */
export function checkPortsAreFree(view: View, serviceId: string, endpoint: EndpointSpec | undefined): void {
  const wanted = new Map(chosenPorts(endpoint).map((port) => [keyOf(port), port]));
  const rivals = new Set([...wanted.keys()].flatMap((key) => view.find('service', 'port', key)));
  for (const rival of rivals) {
    if (rival.id === serviceId) continue;
    for (const held of [...(rival.spec?.endpoint?.ports ?? []), ...(rival.endpoint?.ports ?? [])]) {
      const port = wanted.get(keyOf(held));
      if (!port || (port.publishMode === HOST && held.publishMode === HOST)) continue;
      const use = held.publishMode === HOST ? 'a host-published port' : 'an ingress port';
      throw invalidArgument(
        `port '${port.publishedPort}' is already in use by service '${nameOf(rival)}' (${rival.id}) as ${use}`,
      );
    }
  }
}

/** What the cluster uses each of its own ports for, by names such as `2377/tcp`. */
export function clusterPorts(managerPorts: readonly number[], dataPathPort: number | undefined): Map<string, string> {
  return new Map([
    ...managerPorts.map((port) => [`${port}/tcp`, 'the managers listen on it'] as const),
    [`${dataPathPort || DEFAULT_VXLAN_PORT}/udp`, 'it carries the overlay networks'],
  ]);
}

/** A service that already has such a port can still be changed. The nodes leave that port out. */
export function checkSparesCluster(
  reserved: ReadonlyMap<string, string>,
  endpoint: EndpointSpec | undefined,
  current: EndpointSpec | undefined,
): void {
  const had = new Set(chosenPorts(current).map(publishedName));
  for (const name of chosenPorts(endpoint).map(publishedName)) {
    ensure(had.has(name) || !reserved.has(name), `port ${name} cannot be published: ${reserved.get(name)}`);
  }
}

/** A published port that the mesh leaves to a program on one host. */
export interface HeldPort {
  /** Such as `80/tcp`. */
  readonly port: string;
  /** Empty for all of the host's addresses. */
  readonly address: string;
  /** Empty if it is not known, as for the kernel's own sockets. */
  readonly program: string;
}

/** Stands for the program where the port is one of the cluster's own. */
export const THE_CLUSTER = 'the cluster itself';
const MAX_HELD_PORTS = 100;

export function heldPortsLabel(held: readonly HeldPort[]): string {
  return held
    .slice(0, MAX_HELD_PORTS)
    .map(({ port, address, program }) => `${port},${address},${program}`)
    .join(';');
}

export function heldPortsOf(node: Node): HeldPort[] {
  const entries = own(node.description?.engine?.labels, DATA_PATH_LABELS.heldPorts)?.split(';', MAX_HELD_PORTS) ?? [];
  return entries.flatMap((entry) => {
    const [, port, address = '', program = ''] = /^(\d+\/[a-z]+),([\da-f.:]*),([\w .:?-]{0,64})$/.exec(entry) ?? [];
    return port ? { port, address, program } : [];
  });
}

export interface PortClash {
  readonly problem: string;
  readonly remedy: string;
}

/** Where the mesh does not answer on a published port: for one service, or for all. */
export function portClashes(nodes: readonly Node[], service?: Service): PortClash[] {
  const published = service && new Set(service.endpoint?.ports.filter(isMeshPort).map(publishedName));
  const groups = new Map<string, { readonly held: HeldPort; readonly hosts: string[] }>();
  for (const node of published?.size === 0 ? [] : nodes) {
    for (const held of heldPortsOf(node).filter(({ port }) => published?.has(port) ?? true)) {
      const key = heldPortsLabel([held]);
      if (!groups.has(key)) groups.set(key, { held, hosts: [] });
      groups.get(key)?.hosts.push(hostnameOf(node));
    }
  }
  return [...groups.values()].slice(0, MAX_HELD_PORTS).map(({ held: { port, address, program }, hosts }) => {
    const more = hosts.length > 5 ? ` and ${hosts.length - 5} more` : '';
    const where = `${address && `${address} of `}${hosts.sort().slice(0, 5).join(', ')}${more}`;
    return {
      problem: `port ${port} is held by ${program || 'a program'} on ${where}, so the routing mesh does not answer there`,
      remedy: program === THE_CLUSTER ? 'publish another port' : 'stop that program, or publish another port',
    };
  });
}
