// Networks and ports, as services and tasks refer to them. The `/networks` routes have another form: see engine-network.ts.
import * as api from '../../api/swarmkit.js';
import { annotations, driver, STORED } from './common.js';
import { ALWAYS, record, STRUCT, shared, struct, via } from './shape.js';
import { choice, flag, list, text, textMap, texts, uint32 } from './values.js';

export const networkAttachmentConfig = struct(api.NetworkAttachmentConfig, {
  Target: ['target', text],
  Aliases: ['aliases', texts],
  DriverOpts: ['driverAttachmentOpts', textMap],
});

export const portConfig = struct(api.PortConfig, {
  Name: ['name', text],
  Protocol: ['protocol', choice(api.PortConfig_Protocol, 'invalid protocol')],
  TargetPort: ['targetPort', uint32],
  PublishedPort: ['publishedPort', uint32],
  PublishMode: ['publishMode', choice(api.PortConfig_PublishMode, 'invalid publish mode')],
});

export const endpointSpec = struct(api.EndpointSpec, {
  Mode: ['mode', choice(api.EndpointSpec_ResolutionMode, 'invalid resolution mode:')],
  Ports: ['ports', list(portConfig)],
});

export const endpoint = struct(api.Endpoint, {
  Spec: ['spec', endpointSpec, STRUCT],
  Ports: ['ports', list(portConfig)],
  VirtualIPs: [
    'virtualIps',
    list(struct(api.Endpoint_VirtualIP, { NetworkID: ['networkId', text], Addr: ['addr', text] })),
  ],
});

const ipamOptions = struct(api.IPAMOptions, {
  Driver: ['driver', driver, STRUCT],
  Configs: [
    'configs',
    list(struct(api.IPAMConfig, { Subnet: ['subnet', text], Range: ['range', text], Gateway: ['gateway', text] })),
  ],
});

/** The name of the network that holds another's configuration. */
export const configFrom = via(
  record({ network: '' }, { Network: ['network', text, ALWAYS] }),
  ({ network }) => network,
  (network) => ({ network }),
);

const networkSpec = via(
  struct<api.NetworkSpec & { scope?: string }>(api.NetworkSpec, {
    '...Annotations': ['annotations', annotations],
    DriverConfiguration: ['driverConfig', driver],
    IPv6Enabled: ['ipv6Enabled', flag],
    Internal: ['internal', flag],
    Attachable: ['attachable', flag],
    Ingress: ['ingress', flag],
    IPAMOptions: ['ipam', ipamOptions],
    ConfigFrom: ['network', { ...configFrom, isEmpty: (name: string) => name === '' }],
    Scope: ['scope', text],
  }),
  ({ scope: _, ...spec }): api.NetworkSpec => spec,
  (spec) => ({ ...spec, scope: 'swarm' }),
);

const network = struct(api.Network, {
  ...STORED,
  Spec: ['spec', networkSpec],
  DriverState: ['driverState', driver, STRUCT],
  IPAMOptions: ['ipam', ipamOptions],
});

export const networkAttachment = struct(api.NetworkAttachment, {
  Network: ['network', shared(network)],
  Addresses: ['addresses', texts],
});
