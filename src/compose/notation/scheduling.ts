// How a service's mode, replicas and platforms are written.
import type { Platform, ServiceSpec } from '../../api/swarmkit.js';
import { modeOf } from '../../model/tasks.js';
import { inputError } from './errors.js';

export const MODES: Readonly<Record<string, () => Partial<ServiceSpec>>> = {
  replicated: () => ({ replicated: { replicas: 1 } }),
  global: () => ({ global: {} }),
  'replicated-job': () => ({ replicatedJob: { maxConcurrent: 1, totalCompletions: 1 } }),
  'global-job': () => ({ globalJob: {} }),
};

export function setReplicas(spec: ServiceSpec, replicas: number): void {
  const { replicated, replicatedJob: job } = spec;
  if (replicated) replicated.replicas = replicas;
  else if (job) {
    // As in Docker, a job whose concurrency was never limited stays so.
    if (job.maxConcurrent === job.totalCompletions) job.maxConcurrent = replicas;
    job.totalCompletions = replicas;
  } else throw inputError(`a ${modeOf(spec)} service has one task on each node, so its replicas cannot be set`);
}

export function platform(text: string): Platform {
  const [, os, architecture = ''] = /^(\w+)(?:\/(\w+)(?:\/\w+)?)?$/.exec(text) ?? [];
  if (!os) throw new Error('expected OS[/ARCHITECTURE], such as linux/arm64');
  return { os, architecture };
}
