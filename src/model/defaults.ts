// What an absent setting means. These are never written into a stored spec: to a stock manager, absent differs from
// equal-to-the-default, and it would replace the tasks.
import {
  ContainerSpec_DNSConfig,
  ContainerSpec_PullOptions,
  Placement,
  RestartPolicy,
  RestartPolicy_RestartCondition,
  type ServiceSpec,
  type TaskSpec,
  UpdateConfig,
} from '../api/swarmkit.js';
import { toDuration } from '../api/time.js';

export const DEFAULT_STOP_GRACE_MS = 10_000;
export const DEFAULT_RESTART_DELAY_MS = 5000;
export const DEFAULT_UPDATE_MONITOR_MS = 5000;
export const DEFAULT_HEARTBEAT_MS = 5000;
export const DEFAULT_ADDRESS_POOL: readonly string[] = ['10.0.0.0/8'];
export const DEFAULT_SUBNET_SIZE = 24;
export const DEFAULT_VXLAN_PORT = 4789;

export const DEFAULT_RESTART: RestartPolicy = RestartPolicy.fromPartial({
  condition: RestartPolicy_RestartCondition.ANY,
  delay: toDuration(DEFAULT_RESTART_DELAY_MS),
});

/** For updates and rollbacks alike: one task at a time, stop first, pause on a failure. */
export const DEFAULT_UPDATE: UpdateConfig = UpdateConfig.fromPartial({
  parallelism: 1,
  delay: toDuration(0),
  monitor: toDuration(DEFAULT_UPDATE_MONITOR_MS),
});

export function restartPolicyOf(task: TaskSpec | undefined): RestartPolicy {
  const policy = task?.restart ?? DEFAULT_RESTART;
  return policy.delay ? policy : { ...policy, delay: DEFAULT_RESTART.delay };
}

/** Takes a spec's `update` or `rollback`. */
export function updateConfigOf(config: UpdateConfig = DEFAULT_UPDATE): UpdateConfig {
  return config.monitor ? config : { ...config, monitor: DEFAULT_UPDATE.monitor };
}

/** The spec with every default spelled out, for a caller that asked for `insert_defaults`. */
export function withDefaults(spec: ServiceSpec): ServiceSpec {
  const { task } = spec;
  const container = task?.container && {
    ...task.container,
    stopGracePeriod: task.container.stopGracePeriod ?? toDuration(DEFAULT_STOP_GRACE_MS),
    pullOptions: task.container.pullOptions ?? ContainerSpec_PullOptions.fromPartial({}),
    dnsConfig: task.container.dnsConfig ?? ContainerSpec_DNSConfig.fromPartial({}),
  };
  return {
    ...spec,
    task: task && {
      ...task,
      container,
      resources: task.resources ?? {},
      restart: restartPolicyOf(task),
      placement: task.placement ?? Placement.fromPartial({}),
    },
    update: updateConfigOf(spec.update),
    rollback: updateConfigOf(spec.rollback),
  };
}
