// Cluster volumes, in the form of the Engine's own with a `ClusterVolume` added.
import { labelsOf, nameOf } from '../../api/objects.js';
import * as api from '../../api/swarmkit.js';
import type { JsonObject } from '../../http/json.js';
import { STORED, topology } from './common.js';
import { ALWAYS, record, struct, toJson, via } from './shape.js';
import { choice, int64, list, text, textMap, texts, time } from './values.js';
import type { ApiVersion } from './version.js';

const accessMode = struct(api.VolumeAccessMode, {
  Scope: ['scope', choice(api.VolumeAccessMode_Scope, 'invalid scope', (name) => name.replace('_node', ''))],
  Sharing: ['sharing', choice(api.VolumeAccessMode_Sharing, 'invalid sharing', (name) => name.replace('_', ''))],
  MountVolume: [
    'mount',
    struct(api.VolumeAccessMode_MountVolume, { FsType: ['fsType', text], MountFlags: ['mountFlags', texts] }),
  ],
  BlockVolume: ['block', struct(api.VolumeAccessMode_BlockVolume, {})],
});

const volumeSpec = struct(api.VolumeSpec, {
  Group: ['group', text],
  AccessMode: ['accessMode', accessMode],
  AccessibilityRequirements: [
    'AccessibilityRequirements',
    struct(api.TopologyRequirement, {
      Requisite: ['requisite', list(topology)],
      Preferred: ['preferred', list(topology)],
    }),
  ],
  CapacityRange: [
    'capacityRange',
    struct(api.CapacityRange, {
      RequiredBytes: ['requiredBytes', int64, ALWAYS],
      LimitBytes: ['limitBytes', int64, ALWAYS],
    }),
  ],
  Secrets: [
    'secrets',
    list(struct(api.VolumeSecret, { Key: ['key', text, ALWAYS], Secret: ['secret', text, ALWAYS] })),
  ],
  Availability: ['availability', choice(api.VolumeSpec_VolumeAvailability, 'invalid availability')],
});

const publishState = choice(api.VolumePublishStatus_State, 'invalid publish state', (name) =>
  name.replace('pending_unpublish', 'pending_controller_unpublish').replaceAll('_', '-'),
);

const clusterVolume = struct(api.Volume, {
  ...STORED,
  Spec: ['spec', volumeSpec],
  PublishStatus: [
    'publishStatus',
    list(
      struct(api.VolumePublishStatus, {
        NodeID: ['nodeId', text],
        State: ['state', publishState],
        PublishContext: ['publishContext', textMap],
      }),
    ),
  ],
  Info: [
    'volumeInfo',
    struct(api.VolumeInfo, {
      CapacityBytes: ['capacityBytes', int64],
      VolumeContext: ['volumeContext', textMap],
      VolumeID: ['volumeId', text],
      AccessibleTopology: ['accessibleTopology', list(topology)],
    }),
  ],
});

export function volumeToJson(volume: api.Volume, version: ApiVersion): JsonObject {
  return {
    ClusterVolume: toJson(clusterVolume, volume, version),
    CreatedAt: time.write(volume.meta?.createdAt ?? api.Timestamp.create(), version),
    Driver: volume.spec?.driver?.name ?? '',
    Labels: labelsOf(volume),
    Mountpoint: '',
    Name: nameOf(volume),
    Options: volume.spec?.driver?.options ?? {},
    Scope: 'global',
  };
}

/** The body of `POST /volumes/create`. */
export const volumeRequest = via(
  record(
    {
      name: '',
      driver: '',
      options: {} as Record<string, string>,
      labels: {} as Record<string, string>,
      spec: api.VolumeSpec.create(),
    },
    {
      Name: ['name', text],
      Driver: ['driver', text],
      DriverOpts: ['options', textMap],
      Labels: ['labels', textMap],
      ClusterVolumeSpec: ['spec', volumeSpec],
    },
  ),
  ({ name, driver, options, labels, spec }): api.VolumeSpec => ({
    ...spec,
    annotations: { name, labels, indices: [] },
    driver: { name: driver, options },
  }),
  (spec) => {
    const { name, labels } = api.Annotations.create(spec.annotations);
    const { name: driver, options } = api.Driver.create(spec.driver);
    return { name, labels, driver, options, spec };
  },
);

/** The body of `PUT /volumes/NAME`. */
export const volumeUpdate = record({ spec: api.VolumeSpec.create() }, { Spec: ['spec', volumeSpec] });
