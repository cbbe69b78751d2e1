// A cluster network as the `/networks` routes show and create it, which is the form of the Engine's own networks.

import { labelsOf, nameOf } from '../../api/objects.js';
import * as api from '../../api/swarmkit.js';
import { driverOf, isIngress } from '../../model/networks.js';
import { configFrom } from './network.js';
import { record, struct, via } from './shape.js';
import { flag, list, text, textMap, time } from './values.js';
import { type ApiVersion, NEWEST_API } from './version.js';

export interface NetworkJson {
  readonly Name: string;
  readonly Id: string;
  readonly Created?: string;
  readonly Scope: string;
  readonly Driver: string;
  readonly Labels?: Readonly<Record<string, string>> | null;
  readonly [other: string]: unknown;
}

const ipamConfigs = list(
  struct(api.IPAMConfig, {
    Subnet: ['subnet', text],
    IPRange: ['range', text],
    Gateway: ['gateway', text],
    AuxiliaryAddresses: ['reserved', textMap],
  }),
);

const ipam = via(
  record(
    { name: '', options: {} as Record<string, string>, configs: [] as api.IPAMConfig[] },
    { Driver: ['name', text], Options: ['options', textMap], Config: ['configs', ipamConfigs] },
  ),
  ({ name, options, configs }): api.IPAMOptions => ({ driver: { name: name || 'default', options }, configs }),
  ({ driver, configs }) => ({ ...api.Driver.create(driver), configs }),
);

const given = record(
  {
    ...api.NetworkSpec.create(),
    name: '',
    driver: '',
    scope: '',
    ipv4: true,
    configOnly: false,
    options: {} as Record<string, string>,
    labels: {} as Record<string, string>,
  },
  {
    Name: ['name', text],
    Driver: ['driver', text],
    Scope: ['scope', text],
    EnableIPv4: ['ipv4', flag],
    EnableIPv6: ['ipv6Enabled', flag],
    IPAM: ['ipam', ipam],
    Internal: ['internal', flag],
    Attachable: ['attachable', flag],
    Ingress: ['ingress', flag],
    ConfigOnly: ['configOnly', flag],
    ConfigFrom: ['network', configFrom],
    Options: ['options', textMap],
    Labels: ['labels', textMap],
  },
);

export interface NetworkRequest {
  readonly spec: api.NetworkSpec;
  readonly scope: string;
  readonly ipv4: boolean;
  readonly configOnly: boolean;
}

/** The body of `POST /networks/create`. */
export const networkRequest = via(
  given,
  ({ name, driver, scope, ipv4, configOnly, options, labels, ...rest }): NetworkRequest => ({
    spec: {
      ...rest,
      network: rest.network || undefined,
      annotations: { name, labels, indices: [] },
      driverConfig: { name: driver, options },
    },
    scope,
    ipv4,
    configOnly,
  }),
  ({ spec, ...rest }) => {
    const { name, labels } = api.Annotations.create(spec.annotations);
    const { name: driver, options } = api.Driver.create(spec.driverConfig);
    return { ...spec, ...rest, name, labels, driver, options };
  },
);

function mapOrNull(map: Readonly<Record<string, string>> = {}): Record<string, string> | null {
  return Object.keys(map).length > 0 ? (textMap.write(map, NEWEST_API) as Record<string, string>) : null;
}

export function networkToJson(network: api.Network, version = NEWEST_API as ApiVersion): NetworkJson {
  const { spec, meta, driverState } = network;
  const allocated = network.ipam ?? spec?.ipam;
  return {
    Name: nameOf(network),
    Id: network.id,
    Created: time.write(meta?.createdAt ?? api.Timestamp.create(), version) as string,
    Scope: 'swarm',
    Driver: driverOf(network),
    EnableIPv4: version >= 48 ? true : undefined,
    EnableIPv6: spec?.ipv6Enabled ?? false,
    IPAM: {
      Driver: allocated?.driver?.name ?? '',
      Options: mapOrNull(allocated?.driver?.options),
      Config: allocated ? (ipamConfigs.write(allocated.configs, version) ?? []) : null,
    },
    Internal: spec?.internal ?? false,
    Attachable: spec?.attachable ?? false,
    Ingress: isIngress(network),
    ConfigFrom: { Network: spec?.network ?? '' },
    ConfigOnly: false,
    Containers: version < 52 ? null : undefined,
    Options: mapOrNull((driverState ?? spec?.driverConfig)?.options),
    Labels: mapOrNull(labelsOf(network)),
  };
}
