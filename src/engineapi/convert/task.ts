import * as api from '../../api/swarmkit.js';
import { annotations, genericResources, STORED, version } from './common.js';
import { networkAttachment, portConfig } from './network.js';
import { ALWAYS, STRUCT, shared, struct } from './shape.js';
import { taskSpec } from './task-spec.js';
import { choice, int32, list, text, time, uint64 } from './values.js';

export const taskState = choice(api.TaskState, 'invalid task state');

const status = struct(api.TaskStatus, {
  Timestamp: ['timestamp', time],
  State: ['state', taskState],
  Message: ['message', text],
  Err: ['err', text],
  ContainerStatus: [
    'container',
    struct(api.ContainerStatus, {
      ContainerID: ['containerId', text, ALWAYS],
      PID: ['pid', int32, ALWAYS],
      ExitCode: ['exitCode', int32, ALWAYS],
    }),
  ],
  PortStatus: ['portStatus', struct(api.PortStatus, { Ports: ['ports', list(portConfig)] }), STRUCT],
});

const volume = struct(api.VolumeAttachment, { ID: ['id', text], Source: ['source', text], Target: ['target', text] });

export const task = struct(api.Task, {
  ...STORED,
  '...Annotations': ['annotations', annotations],
  Spec: ['spec', shared(taskSpec)],
  ServiceID: ['serviceId', text],
  Slot: ['slot', uint64],
  NodeID: ['nodeId', text],
  Status: ['status', status, STRUCT],
  DesiredState: ['desiredState', taskState],
  NetworksAttachments: ['networks', list(networkAttachment)],
  GenericResources: ['assignedGenericResources', genericResources],
  JobIteration: ['jobIteration', version],
  Volumes: ['volumes', list(volume), { show: 'always', since: 42 }],
});
