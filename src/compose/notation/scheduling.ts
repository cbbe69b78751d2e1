// How a service's mode, replicas and platforms are written.
import { messageOf } from '../../api/errors.js';
import type { Platform, ServiceSpec } from '../../api/swarmkit.js';
import { withReplicas } from '../../model/scaling.js';
import { inputError } from './errors.js';

export const MODES: Readonly<Record<string, () => Partial<ServiceSpec>>> = {
  replicated: () => ({ replicated: { replicas: 1 } }),
  global: () => ({ global: {} }),
  'replicated-job': () => ({ replicatedJob: { maxConcurrent: 1, totalCompletions: 1 } }),
  'global-job': () => ({ globalJob: {} }),
};

export function setReplicas(spec: ServiceSpec, replicas: number): void {
  try {
    Object.assign(spec, withReplicas(spec, replicas));
  } catch (error) {
    throw inputError(messageOf(error));
  }
}

export function platform(text: string): Platform {
  const [, os, architecture = ''] = /^(\w+)(?:\/(\w+)(?:\/\w+)?)?$/.exec(text) ?? [];
  if (!os) throw new Error('expected OS[/ARCHITECTURE], such as linux/arm64');
  return { os, architecture };
}
