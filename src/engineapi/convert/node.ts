import { invalidArgument } from '../../api/errors.js';
import * as api from '../../api/swarmkit.js';
import { annotations, platform, resources, STORED, tlsInfo, topology } from './common.js';
import { type Shape, STRUCT, struct } from './shape.js';
import { choice, flag, int64, list, text, textMap } from './values.js';

export const role = choice(api.NodeRole, 'invalid Role:');
export const availability = choice(api.NodeSpec_Availability, 'invalid Availability:');
export const membership = choice(api.NodeSpec_Membership, 'invalid Membership:');
export const nodeState = choice(api.NodeStatus_State, 'invalid node state');
export const reachability = choice(api.RaftMemberStatus_Reachability, 'invalid reachability');

/** An update replaces the whole spec, so a role that was merely left out must not demote a manager. */
function required<T>(shape: Shape<T>, name: string): Shape<T> {
  return {
    ...shape,
    read(json, at) {
      if (json === '') throw invalidArgument(`invalid ${name}: "": ${at.path} is required`);
      return shape.read(json, at);
    },
  };
}

export const nodeSpec = struct(api.NodeSpec, {
  '...Annotations': ['annotations', annotations],
  Role: ['desiredRole', required(role, 'Role'), { absent: '' }],
  Availability: ['availability', required(availability, 'Availability'), { absent: '' }],
});

const engine = struct(api.EngineDescription, {
  EngineVersion: ['engineVersion', text],
  Labels: ['labels', textMap],
  Plugins: ['plugins', list(struct(api.PluginDescription, { Type: ['type', text], Name: ['name', text] }))],
});

const csiInfo = struct(api.NodeCSIInfo, {
  PluginName: ['pluginName', text],
  NodeID: ['nodeId', text],
  MaxVolumesPerNode: ['maxVolumesPerNode', int64],
  AccessibleTopology: ['accessibleTopology', topology],
});

const description = struct(api.NodeDescription, {
  Hostname: ['hostname', text],
  Platform: ['platform', platform, STRUCT],
  Resources: ['resources', resources, STRUCT],
  Engine: ['engine', engine, STRUCT],
  TLSInfo: ['tlsInfo', tlsInfo, STRUCT],
  CSIInfo: ['csiInfo', list(csiInfo)],
});

export const node = struct(api.Node, {
  ...STORED,
  Spec: ['spec', nodeSpec],
  Description: [
    'description',
    description,
    { show: 'always', absent: { Platform: {}, Resources: {}, Engine: {}, TLSInfo: {} } },
  ],
  Status: [
    'status',
    struct(api.NodeStatus, { State: ['state', nodeState], Message: ['message', text], Addr: ['addr', text] }),
    { show: 'always', absent: { State: 'unknown' } },
  ],
  ManagerStatus: [
    'managerStatus',
    struct(api.ManagerStatus, {
      Leader: ['leader', flag],
      Reachability: ['reachability', reachability],
      Addr: ['addr', text],
    }),
  ],
});
