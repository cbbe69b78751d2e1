// Finds and dials the manager that the flags, the environment or the current context name.
import { accessSync, constants } from 'node:fs';
import { errnoOf, permissionDenied, unavailable } from '../api/errors.js';
import { Unreachable } from '../rpc/calling.js';
import { ControlConnection } from '../rpc/trunk/control-socket.js';
import { endpointOf, schemeOf, tokenIn } from './contexts/endpoint.js';
import type { Flags } from './flags.js';
import type { Environment } from './io.js';
import type { Link } from './link.js';

const grpcLinks = () => import('./grpc-links.js');

export async function connect(
  flags: Flags,
  env: Environment,
  signal: AbortSignal,
  notice?: (text: string) => void,
): Promise<Link> {
  const endpoint = endpointOf(flags, env);
  if (tokenIn(env) && tokenIn(env) !== endpoint.token) {
    notice?.(`Warning: SWARM_TOKEN is not used, since ${endpoint.host} is reached with other credentials.`);
  }
  switch (schemeOf(endpoint.host)) {
    case 'unix':
      return local(endpoint.host.slice('unix://'.length));
    case 'ssh':
      return (await grpcLinks()).throughSsh(endpoint.host, env, signal);
    case 'tcp':
      return (await grpcLinks()).remote(endpoint);
  }
}

function local(path: string): Link {
  function explain(error: unknown): unknown {
    if (!(error instanceof Unreachable)) return error;
    try {
      accessSync(path, constants.W_OK);
    } catch (reason) {
      return errnoOf(reason) === 'EACCES'
        ? permissionDenied(`no permission to use ${path}: run swarmctl as the user that runs swarmd`)
        : unavailable(`there is no socket at ${path}: start swarmd, or name its socket with --socket or SWARM_SOCKET`);
    }
    return error.message.includes('ECONNREFUSED')
      ? unavailable(`nothing listens on ${path}: is swarmd running?`)
      : unavailable(`${path} does not answer as swarmd's control socket does (${error.message})`);
  }
  return { connection: new ControlConnection(path, async () => (await grpcLinks()).overSocket(path)), explain };
}
