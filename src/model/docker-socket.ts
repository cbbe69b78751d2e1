// What a task gets when it mounts the Docker socket.
import { posix } from 'node:path';
import { type Mount, Mount_Type } from '../api/swarmkit.js';

/** Starling's Engine API, its read-only form, or the bare Engine. */
export type DockerSocketKind = 'full' | 'readonly' | 'engine';

const PATHS = ['/var/run/docker.sock', '/run/docker.sock'];

export function isDockerSocket({ type, source }: Mount): boolean {
  return type === Mount_Type.BIND && PATHS.includes(posix.resolve('/', source));
}
