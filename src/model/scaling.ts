// Setting a service's scale by hand.
import { failedPrecondition, invalidArgument } from '../api/errors.js';
import { nameOf } from '../api/objects.js';
import type { Service, ServiceSpec } from '../api/swarmkit.js';
import { withAutoscaledReplicas } from './labels.js';
import { modeOf } from './tasks.js';

/** Throws for a global mode. */
export function withReplicas(spec: ServiceSpec | undefined, replicas: number): ServiceSpec {
  if (spec?.replicated) return { ...spec, replicated: { ...spec.replicated, replicas } };
  const job = spec?.replicatedJob;
  if (!job) throw invalidArgument(`a ${modeOf(spec)} service has one task on each node, so its replicas cannot be set`);
  // As in Docker, a job whose concurrency was never limited stays so.
  const maxConcurrent = job.maxConcurrent === job.totalCompletions ? replicas : job.maxConcurrent;
  return { ...spec, replicatedJob: { ...job, maxConcurrent, totalCompletions: replicas } };
}

/** Refuses a scale that would not take effect. */
export function scaledTo(service: Service, replicas: number): ServiceSpec {
  const spec = withReplicas(service.spec, replicas);
  const kept = withAutoscaledReplicas(service, spec).replicated?.replicas ?? replicas;
  if (kept === replicas) return spec;
  throw failedPrecondition(
    `service ${nameOf(service)} is autoscaled and stays at ${kept}: change its starling.autoscale labels`,
  );
}
