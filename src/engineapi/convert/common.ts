// What several kinds of object have in common.
import * as api from '../../api/swarmkit.js';
import { ALWAYS, STRUCT, struct } from './shape.js';
import { base64, int64, list, text, textMap, time, uint64, utf8 } from './values.js';

const EPOCH = { show: 'always', absent: '1970-01-01T00:00:00Z' } as const;

export const version = struct(api.Version, { Index: ['index', uint64] });

export const meta = struct(api.Meta, {
  Version: ['version', version, STRUCT],
  CreatedAt: ['createdAt', time, EPOCH],
  UpdatedAt: ['updatedAt', time, EPOCH],
});

export const annotations = struct(api.Annotations, { Name: ['name', text], Labels: ['labels', textMap, STRUCT] });

export const driver = struct(api.Driver, { Name: ['name', text], Options: ['options', textMap] });

export const platform = struct(api.Platform, { Architecture: ['architecture', text], OS: ['os', text] });

export const topology = struct(api.Topology, { Segments: ['segments', textMap] });

export const genericResources = list(
  struct(api.GenericResource, {
    NamedResourceSpec: [
      'namedResourceSpec',
      struct(api.NamedGenericResource, { Kind: ['kind', text], Value: ['value', text] }),
    ],
    DiscreteResourceSpec: [
      'discreteResourceSpec',
      struct(api.DiscreteGenericResource, { Kind: ['kind', text], Value: ['value', int64] }),
    ],
  }),
);

export const resources = struct(api.Resources, {
  NanoCPUs: ['nanoCpus', int64],
  MemoryBytes: ['memoryBytes', int64],
  GenericResources: ['generic', genericResources],
});

export const tlsInfo = struct(api.NodeTLSInfo, {
  TrustRoot: ['trustRoot', utf8],
  CertIssuerSubject: ['certIssuerSubject', base64],
  CertIssuerPublicKey: ['certIssuerPublicKey', base64],
});

/** The fields that every stored object starts with. */
export const STORED = { ID: ['id', text, ALWAYS], '...Meta': ['meta', meta] } as const;
