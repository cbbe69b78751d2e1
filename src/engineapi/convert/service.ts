import { invalidArgument } from '../../api/errors.js';
import * as api from '../../api/swarmkit.js';
import { annotations, STORED, version } from './common.js';
import { endpoint, endpointSpec, networkAttachmentConfig } from './network.js';
import { ALWAYS, checked, record, type Shape, STRUCT, struct, via } from './shape.js';
import { taskTemplate } from './task-spec.js';
import { choice, duration, float32, hyphenated, list, text, time, uint64, unlessZero } from './values.js';
import type { ApiVersion } from './version.js';

const updateConfig = checked(
  struct(api.UpdateConfig, {
    Parallelism: ['parallelism', uint64, ALWAYS],
    Delay: ['delay', duration, { absent: 0 }],
    FailureAction: ['failureAction', choice(api.UpdateConfig_FailureAction, 'unrecognized update failure action')],
    Monitor: ['monitor', duration],
    MaxFailureRatio: ['maxFailureRatio', float32, ALWAYS],
    Order: ['order', choice(api.UpdateConfig_UpdateOrder, 'unrecognized update order', hyphenated)],
  }),
  (config) => ({ ...config, monitor: unlessZero(config.monitor) }),
);

const replicatedJob = via(
  record<Partial<api.ReplicatedJob>>(
    {},
    { MaxConcurrent: ['maxConcurrent', uint64, ALWAYS], TotalCompletions: ['totalCompletions', uint64, ALWAYS] },
  ),
  ({ maxConcurrent = 1, totalCompletions = maxConcurrent }): api.ReplicatedJob => ({ maxConcurrent, totalCompletions }),
  (job) => job,
);

const given = struct(api.ServiceSpec, {
  '...Annotations': ['annotations', annotations],
  TaskTemplate: ['task', taskTemplate, STRUCT],
  Mode: {
    group: {
      Replicated: [
        'replicated',
        struct(api.ReplicatedService, { Replicas: ['replicas', uint64, { show: 'always', absent: 1 }] }),
      ],
      Global: ['global', struct(api.GlobalService, {})],
      ReplicatedJob: ['replicatedJob', replicatedJob, { since: 41 }],
      GlobalJob: ['globalJob', struct(api.GlobalJob, {}), { since: 41 }],
    },
  },
  UpdateConfig: ['update', updateConfig],
  RollbackConfig: ['rollback', updateConfig],
  Networks: ['networks', list(networkAttachmentConfig)],
  EndpointSpec: ['endpoint', endpointSpec],
});

function withMode(spec: api.ServiceSpec): api.ServiceSpec {
  const modes = [spec.replicated, spec.global, spec.replicatedJob, spec.globalJob].filter(Boolean);
  if (spec.task?.generic && spec.replicated) throw invalidArgument('plugins must not use replicated mode');
  if (modes.length > 1) throw invalidArgument('must specify only one service mode');
  if (modes.length === 1) return spec;
  return spec.task?.generic ? { ...spec, global: {} } : { ...spec, replicated: { replicas: 1 } };
}

/** Networks were first listed beside the task's template. They are stored in it, and API 1.24 sees them in both. */
function withNetworksInTask(spec: api.ServiceSpec, apiVersion?: ApiVersion): api.ServiceSpec {
  const task = spec.task ?? api.TaskSpec.create();
  const networks = task.networks.length > 0 ? task.networks : spec.networks;
  return { ...spec, task: { ...task, networks }, networks: apiVersion === 24 ? networks : [] };
}

export const serviceSpec: Shape<api.ServiceSpec> = via(
  given,
  (spec) => withNetworksInTask(withMode(spec)),
  withNetworksInTask,
);

export const updateState = choice(api.UpdateStatus_UpdateState, 'invalid update state');

const unlessEpoch = { ...time, isEmpty: ({ seconds }: api.Timestamp) => seconds <= 0 };

const updateStatus = struct(api.UpdateStatus, {
  State: [
    'state',
    {
      ...updateState,
      isEmpty: (state: api.UpdateStatus_UpdateState) => state === api.UpdateStatus_UpdateState.UNKNOWN,
    },
  ],
  StartedAt: ['startedAt', unlessEpoch],
  CompletedAt: ['completedAt', unlessEpoch],
  Message: ['message', text],
});

const taskCounts = struct(api.ListServiceStatusesResponse_ServiceStatus, {
  RunningTasks: ['runningTasks', uint64, ALWAYS],
  DesiredTasks: ['desiredTasks', uint64, ALWAYS],
  CompletedTasks: ['completedTasks', uint64, ALWAYS],
});

export const service = struct<api.Service & { status?: api.ListServiceStatusesResponse_ServiceStatus }>(api.Service, {
  ...STORED,
  Spec: ['spec', serviceSpec],
  PreviousSpec: ['previousSpec', serviceSpec],
  Endpoint: ['endpoint', endpoint, { show: 'always', absent: { Spec: {} } }],
  UpdateStatus: ['updateStatus', updateStatus],
  ServiceStatus: ['status', taskCounts],
  JobStatus: [
    'jobStatus',
    struct(api.JobStatus, { JobIteration: ['jobIteration', version, STRUCT], LastExecution: ['lastExecution', time] }),
  ],
});
