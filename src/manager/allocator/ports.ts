// Published ports. The store's index of ports is the only record of which are taken.

import { nameOf } from '../../api/objects.js';
import type { PortConfig, Service } from '../../api/swarmkit.js';
import { isMeshPort, protocolName, publishedName } from '../../model/networks.js';
import type { View } from '../../model/view.js';
import { ANY_PORT, Wait } from './context.js';

const FIRST_DYNAMIC = 30_000;
const LAST_DYNAMIC = 32_767;

const keyOf = ({ protocol, publishedPort }: PortConfig): string => `${protocol}/${publishedPort}`;

export class Ports {
  /** The last dynamic port of each protocol. Going round lets a port rest before it leads to another service. */
  readonly #last = new Map<number, number>();

  constructor(private readonly view: View) {}

  /** A port that was left to us keeps its number while its name, protocol and target stay. */
  allocate(service: Service): PortConfig[] | Wait {
    const wanted = service.spec?.endpoint?.ports ?? [];
    const used = new Set(wanted.map(keyOf));
    const held = service.endpoint?.ports.filter(isMeshPort) ?? [];
    const ports: PortConfig[] = [];
    for (const port of wanted) {
      if (!isMeshPort(port) || port.publishedPort !== 0) {
        const rival = isMeshPort(port) && this.#holder(port, service.id);
        if (rival) return new Wait(ANY_PORT, `port ${publishedName(port)} is in use by service ${nameOf(rival)}`);
        ports.push(port);
        continue;
      }
      const same = (old: PortConfig): boolean =>
        old.name === port.name && old.protocol === port.protocol && old.targetPort === port.targetPort;
      const kept = held.find((old) => same(old) && !used.has(keyOf(old)));
      const given = kept ?? this.#dynamic(port, used);
      if (!given) {
        const range = `${FIRST_DYNAMIC}-${LAST_DYNAMIC}/${protocolName(port.protocol)}`;
        return new Wait(ANY_PORT, `no port is left to publish in the range ${range}`);
      }
      used.add(keyOf(given));
      ports.push(given);
    }
    return ports;
  }

  #holder(port: PortConfig, exceptId: string): Service | undefined {
    const holds = ({ endpoint }: Service): boolean =>
      endpoint?.ports.some((held) => isMeshPort(held) && keyOf(held) === keyOf(port)) ?? false;
    return this.view.find('service', 'port', keyOf(port)).find((other) => other.id !== exceptId && holds(other));
  }

  #dynamic(port: PortConfig, used: ReadonlySet<string>): PortConfig | undefined {
    let publishedPort = this.#last.get(port.protocol) ?? LAST_DYNAMIC;
    for (let tries = LAST_DYNAMIC - FIRST_DYNAMIC; tries >= 0; tries--) {
      publishedPort = publishedPort >= LAST_DYNAMIC ? FIRST_DYNAMIC : publishedPort + 1;
      const candidate = { ...port, publishedPort };
      if (used.has(keyOf(candidate)) || this.view.find('service', 'port', keyOf(candidate)).length > 0) continue;
      this.#last.set(port.protocol, publishedPort);
      return candidate;
    }
    return undefined;
  }
}
