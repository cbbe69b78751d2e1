// The flags for networks and ports.

import {
  EndpointSpec,
  NetworkAttachmentConfig,
  PortConfig,
  PortConfig_Protocol,
  PortConfig_PublishMode,
} from '../../../api/swarmkit.js';
import {
  ENDPOINT_MODES,
  PROTOCOLS,
  PUBLISH_MODES,
  pairPorts,
  portNumber,
  shortPorts,
} from '../../../compose/notation/ports.js';
import { taskOf } from '../../../compose/notation/spec.js';
import { commaList, loosePair, oneOf, readFields } from '../../../compose/notation/values.js';
import { networksOf } from '../../../model/networks.js';
import { flag } from '../../command.js';
import { wordOf } from '../../output/units.js';
import { collection, field, inSection, listAt, type Place, type Setting, whole, within } from './setting.js';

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
