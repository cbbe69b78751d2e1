import type { ServiceDefinition } from '../api/calls.js';
import * as starling from '../api/starling.js';
import * as swarmkit from '../api/swarmkit.js';
import { type Method, methodsOf } from './local.js';

function isService(value: unknown): value is ServiceDefinition {
  return typeof value === 'object' && value !== null && 'fullName' in value && 'methods' in value;
}

/** Every method in proto/. */
export const ALL_METHODS: readonly Method[] = [...Object.values(swarmkit), ...Object.values(starling)]
  .flatMap((value: unknown) => (isService(value) ? methodsOf(value) : []))
  .map(([, method]) => method);

/** As a server takes them, by path. */
export const RAW_METHODS: ReadonlyMap<string, Method> = new Map(
  ALL_METHODS.map((method) => [method.path, { ...method, raw: true }]),
);
