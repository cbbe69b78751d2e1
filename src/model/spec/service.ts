// All that can be said of a service's spec without looking at the cluster.

import {
  ServiceSpec,
  type UpdateConfig,
  UpdateConfig_FailureAction,
  UpdateConfig_UpdateOrder,
} from '../../api/swarmkit.js';
import { encode } from '../../api/wire.js';
import { checkDuration, checkEnum, ensure, required } from '../checks.js';
import { checkLimit, MAX_BYTES_OF_ALL_REPLICAS, MAX_REPLICAS, MAX_SPEC_BYTES } from '../limits.js';
import { checkAnnotations } from '../names.js';
import { checkEndpoint } from '../ports.js';
import { isJob } from '../tasks.js';
import { checkTaskSpec } from './task.js';

const MODES = ['replicated', 'global', 'replicatedJob', 'globalJob'] as const;
/** A negative count arrives as a huge one. */
const SIGN_BIT = 2 ** 63;

export function checkServiceSpec(given: ServiceSpec | undefined): ServiceSpec {
  const spec = required(given, 'spec');
  // First, since it bounds the cost of every other check.
  const bytes = encode(ServiceSpec, spec).length;
  checkLimit('ServiceSpec', bytes, MAX_SPEC_BYTES, 'bytes');
  checkAnnotations(spec.annotations);
  checkTaskSpec(spec.task, spec.annotations);
  checkMode(spec, bytes);
  ensure(!(spec.update && isJob(spec)), 'Jobs may not have an update config');
  if (spec.update) checkUpdateConfig('update', spec.update);
  if (spec.rollback) checkUpdateConfig('rollback', spec.rollback);
  checkEndpoint(spec.endpoint);
  return spec;
}

function checkMode(spec: ServiceSpec, specBytes: number): void {
  const modes = MODES.filter((mode) => spec[mode]);
  ensure(modes.length > 0, 'Unrecognized service mode');
  ensure(modes.length === 1, `Mode: only one may be set, not ${modes.join(' and ')}`);
  const { replicas = 0 } = spec.replicated ?? {};
  const { maxConcurrent = 0, totalCompletions = 0 } = spec.replicatedJob ?? {};
  const isCount = (count: number): boolean => count >= 0 && count < SIGN_BIT;
  ensure(isCount(replicas), 'Number of replicas must be non-negative');
  ensure(isCount(maxConcurrent), 'Maximum concurrent jobs must not be negative');
  ensure(isCount(totalCompletions), 'Total completed jobs must not be negative');

  const [field, tasks] = spec.replicated ? ['Replicas', replicas] : ['TotalCompletions', totalCompletions];
  checkLimit(field, tasks, MAX_REPLICAS);
  checkLimit(`${field} times the size of the spec`, tasks * specBytes, MAX_BYTES_OF_ALL_REPLICAS, 'bytes');
}

function checkUpdateConfig(name: 'update' | 'rollback', config: UpdateConfig): void {
  const field = `TaskSpec: ${name}`;
  checkDuration(`${field}-delay`, config.delay);
  checkDuration(`${field}-monitor`, config.monitor);
  ensure(
    config.maxFailureRatio >= 0 && config.maxFailureRatio <= 1,
    `${field}-maxfailureratio cannot be less than 0 or bigger than 1`,
  );
  checkEnum(`${field}-failure-action`, config.failureAction, UpdateConfig_FailureAction);
  checkEnum(`${field}-order`, config.order, UpdateConfig_UpdateOrder);
}
