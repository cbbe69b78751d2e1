import { invalidArgument } from '../api/errors.js';
import { nameOf } from '../api/objects.js';
import {
  type EndpointSpec,
  EndpointSpec_ResolutionMode,
  type PortConfig,
  PortConfig_Protocol,
  PortConfig_PublishMode,
} from '../api/swarmkit.js';
import { checkEnum, ensure, firstClash } from './checks.js';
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
