// A service's networks and ports.

import { NetworkAttachmentConfig, type PortConfig } from '../api/swarmkit.js';
import { isWildcard } from '../model/address.js';
import { parseIp } from '../model/ip.js';
import { labelFor } from '../model/labels.js';
import { PROTOCOLS, PUBLISH_MODES, pairPorts, shortPorts } from './notation/ports.js';
import { oneOf } from './notation/values.js';
import type { Draft } from './reading.js';
import { setters, skip, type Value } from './value.js';

const PREDEFINED = ['host', 'bridge'];

function portsIn(item: Value): { address: string | undefined; ports: PortConfig[] } {
  if (item.isText) return item.parsed(shortPorts);
  const fields: Partial<PortConfig> = {};
  const { parsed, text } = setters(fields);
  item.read({
    target: skip,
    published: skip,
    host_ip: skip,
    app_protocol: skip,
    name: text('name'),
    protocol: parsed('protocol', oneOf(PROTOCOLS)),
    mode: parsed('publishMode', oneOf(PUBLISH_MODES)),
  });
  const [published, target] = [item.get('published')?.text() ?? '', item.require('target').text()];
  return { address: item.get('host_ip')?.text(), ports: item.blame(() => pairPorts(published, target, fields)) };
}

export function portsOf({ source, labels, reading }: Draft): PortConfig[] {
  const ports = new Map<string, PortConfig>();
  /** For each port, the host addresses that it is published on. The empty one is every address. */
  const addresses = new Map<string, { item: Value; on: Set<string> }>();
  for (const item of source.get('ports')?.items() ?? []) {
    const { address = '', ports: found } = portsIn(item);
    if (address && !parseIp(address)) item.fail(`"${address}" is not an IP address`);
    for (const port of found) {
      const key = [port.publishedPort, port.targetPort, port.protocol, port.publishMode].join();
      ports.set(key, port);
      addresses.set(key, {
        item,
        on: (addresses.get(key)?.on ?? new Set<string>()).add(isWildcard(address) ? '' : address),
      });
    }
  }
  const cidrs = (on: Set<string>): string =>
    on.has('')
      ? ''
      : [...on]
          .map((ip) => `${ip}/${ip.includes(':') ? 128 : 32}`)
          .sort()
          .join(',');
  const [first, ...others] = addresses.values();
  const odd = first && others.find(({ on }) => cidrs(on) !== cidrs(first.on));
  if (odd) reading.refuse(odd.item, "all of a service's ports are published on the same host addresses");
  // If that is overruled, no port may end up more open than the file says.
  const limited = [...addresses.values()].find(({ on }) => cidrs(on));
  if (limited) labels[labelFor('publishAddress')] = cidrs(limited.on);
  return [...ports.values()].sort(
    (a, b) =>
      a.publishedPort - b.publishedPort ||
      a.targetPort - b.targetPort ||
      a.protocol - b.protocol ||
      a.publishMode - b.publishMode,
  );
}

/** Adds the keys of the networks that it uses to `used`. */
export function attachmentsOf({ source, reading, key: service }: Draft, used: Set<string>): NetworkAttachmentConfig[] {
  const mode = source.get('network_mode');
  const listed = source.get('networks')?.pairs() ?? [];
  if (mode && listed.length > 0) mode.fail('give either network_mode or networks, not both');
  if (mode && PREDEFINED.includes(mode.text())) return [NetworkAttachmentConfig.create({ target: mode.text() })];
  if (mode) reading.refuse(mode, 'a service can only have the mode host or bridge');

  const attachments = (listed.length > 0 ? listed : [['default', source.with(null)] as const]).map(([key, options]) => {
    const definition =
      key === 'default' ? reading.project.networks.get(key) : reading.definition('networks', key, options);
    const config = NetworkAttachmentConfig.create({ target: reading.nameOf(key, definition) });
    const { texts, textMap } = setters(config);
    options.read({
      aliases: texts('aliases'),
      driver_opts: textMap('driverAttachmentOpts'),
      ...reading.refusing('ipv4_address ipv6_address link_local_ips mac_address', 'each task gets its own address'),
      ...reading.ignoring('priority gw_priority interface_name', "a task's interfaces have no set order"),
    });
    if (!PREDEFINED.includes(config.target) && !config.aliases.includes(service)) config.aliases.push(service);
    used.add(key);
    return config;
  });
  return attachments.sort((a, b) => (a.target < b.target ? -1 : 1));
}
