// The flags for networks and ports.

import {
  EndpointSpec,
  EndpointSpec_ResolutionMode,
  NetworkAttachmentConfig,
  PortConfig,
  PortConfig_Protocol,
  PortConfig_PublishMode,
} from '../../../api/swarmkit.js';
import { networksOf } from '../../../model/networks.js';
import { flag } from '../../command.js';
import { wordOf } from '../../output/units.js';
import { commaList, cut, integer, loosePair, oneOf, readFields } from '../../values.js';
import { collection, field, inSection, listAt, type Place, type Setting, taskOf, whole, within } from './setting.js';

export const PROTOCOLS = { tcp: PortConfig_Protocol.TCP, udp: PortConfig_Protocol.UDP, sctp: PortConfig_Protocol.SCTP };
export const PUBLISH_MODES = { ingress: PortConfig_PublishMode.INGRESS, host: PortConfig_PublishMode.HOST };
export const ENDPOINT_MODES = { vip: EndpointSpec_ResolutionMode.VIP, dnsrr: EndpointSpec_ResolutionMode.DNSRR };

const portNumber = integer(0, 65_535);

export function portRange(text: string): number[] {
  if (!/^\d+(-\d+)?$/.test(text)) throw new Error(`"${text}" is not a port or a range of ports`);
  const [first = 0, last = first] = text.split('-').map(portNumber);
  if (last < first) throw new Error(`the range ${text} runs backwards`);
  return Array.from({ length: last - first + 1 }, (_, i) => first + i);
}

/** Pairs two ranges. With one target, each published port leads to it. */
export function pairPorts(published: string, target: string, fields: Partial<PortConfig>): PortConfig[] {
  const targets = portRange(target);
  const ports = published ? portRange(published) : targets.map(() => 0);
  if (targets.includes(0)) throw new Error('the target port cannot be 0');
  if (targets.length !== 1 && targets.length !== ports.length) throw new Error('the two ranges differ in length');
  return ports.map((publishedPort, i) =>
    PortConfig.create({ ...fields, publishedPort, targetPort: targets[i] ?? targets[0] }),
  );
}

/** `[[ADDRESS:]PUBLISHED:]TARGET[/PROTOCOL]` */
export function shortPorts(text: string): { address: string | undefined; ports: PortConfig[] } {
  const [numbers, protocol = 'tcp'] = cut(text, '/');
  const [, address, published = '', target] = /^(?:(?:(.+):)?([^:]*):)?([^:]+)$/.exec(numbers) ?? [];
  if (!target) throw new Error('expected [PUBLISHED:]TARGET[/PROTOCOL]');
  return {
    address: address?.replace(/^\[(.*)\]$/, '$1'),
    ports: pairPorts(published, target, { protocol: oneOf(PROTOCOLS)(protocol) }),
  };
}

function publish(text: string): PortConfig[] {
  if (!text.includes('=')) {
    const { address, ports } = shortPorts(text);
    if (address) throw new Error(`to publish on one address, use --label starling.publish-address=${address}`);
    return ports;
  }
  const numbers = { published: '', target: '' };
  const fields: Partial<PortConfig> = {};
  readFields(text, {
    published: (published) => Object.assign(numbers, { published }),
    target: (target) => Object.assign(numbers, { target }),
    protocol: (value) => Object.assign(fields, { protocol: oneOf(PROTOCOLS)(value) }),
    mode: (value) => Object.assign(fields, { publishMode: oneOf(PUBLISH_MODES)(value) }),
    name: (name) => Object.assign(fields, { name }),
  });
  if (!numbers.target) throw new Error('it needs a target=PORT');
  return pairPorts(numbers.published, numbers.target, fields);
}

/** SwarmKit's `NAME:TARGET[/PROTOCOL][:PUBLISHED[/PROTOCOL]]`, which publishes on each task's own host. */
function hostPort(text: string): PortConfig {
  const [, name, target, protocol = 'tcp', published = '0', other = protocol] =
    /^([^:]*):(\d+)(?:\/(\w+))?(?::(\d+)(?:\/(\w+))?)?$/.exec(text) ?? [];
  if (!target) throw new Error('expected NAME:TARGET[/PROTOCOL][:PUBLISHED]');
  if (other.toLowerCase() !== protocol.toLowerCase()) throw new Error('the two protocols differ');
  return PortConfig.create({
    name,
    protocol: oneOf(PROTOCOLS)(protocol),
    targetPort: portNumber(target),
    publishedPort: portNumber(published),
    publishMode: PortConfig_PublishMode.HOST,
  });
}

function attachment(text: string): NetworkAttachmentConfig {
  if (!text.includes('=')) return NetworkAttachmentConfig.create({ target: text });
  const config = NetworkAttachmentConfig.create();
  readFields(text, {
    name: (target) => Object.assign(config, { target }),
    alias: (value) => config.aliases.push(value),
    ip: (value) => config.addresses.push(value),
    'driver-opt': (value) => Object.assign(config.driverAttachmentOpts, Object.fromEntries([loosePair(value)])),
  });
  if (!config.target) throw new Error('it needs a name=NETWORK');
  return config;
}

const endpoint = within(whole, 'endpoint', EndpointSpec);

const networks: Place<NetworkAttachmentConfig> = {
  get: networksOf,
  set(spec, items) {
    taskOf(spec).networks = items;
    spec.networks = [];
  },
};

const protocolOf = (port: PortConfig): string => wordOf(PortConfig_Protocol[port.protocol]);

export const NETWORKING: readonly Setting[] = inSection('Networking', [
  collection('--network <network>', 'networks, as NAME or name=,alias=,driver-opt=', networks, {
    parse: attachment,
    split: (text) => (text.includes('=') ? [text] : commaList(text)),
    key: ({ target }) => target,
  }),
  collection(
    '-p, --publish <[published:]target>',
    'ports, also as published=,target=,protocol=,mode=,name=',
    listAt(endpoint, 'ports'),
    {
      parse: publish,
      key: (port) => `${port.publishedPort}:${port.targetPort}/${protocolOf(port)}`,
      matches: (port, text) =>
        [
          `${port.targetPort}/${protocolOf(port)}`,
          `${port.publishedPort}:${port.targetPort}/${protocolOf(port)}`,
        ].includes(text.includes('/') ? text : `${text}/tcp`),
      keyName: 'target',
    },
  ),
  {
    ...flag('--ports <name:target[:published]>', "ports on each task's own host"),
    apply(spec, flags) {
      const kept = flags.has('publish') ? endpoint(spec).ports : [];
      endpoint(spec).ports = [...kept, ...flags.list('ports', hostPort, commaList)];
    },
  },
  field('--endpoint-mode <mode>', "what the service's name resolves to", endpoint, 'mode', oneOf(ENDPOINT_MODES), {
    choices: Object.keys(ENDPOINT_MODES),
  }),
]);
