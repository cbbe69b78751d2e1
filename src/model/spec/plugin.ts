// The one generic runtime that Docker has: a service that installs an Engine plugin.
import { invalidArgument, unimplemented } from '../../api/errors.js';
import { PluginSpec } from '../../api/starling.js';
import type { GenericRuntimeSpec } from '../../api/swarmkit.js';
import { ensure, quoted } from '../checks.js';
import { tryParseReference } from '../image-reference.js';

export function checkGenericRuntime({ kind, payload }: GenericRuntimeSpec): void {
  if (kind !== 'plugin') throw unimplemented(`TaskSpec: the runtime ${quoted(kind)} is not supported`);
  ensure(payload, 'Generic runtime is missing payload');
  ensure(payload.typeUrl, 'Generic runtime is missing payload type');
  ensure(payload.value.length > 0, 'Generic runtime has an empty payload');
  const { name, remote, env } = decode(payload.value);
  ensure(remote, 'PluginSpec: Remote must be provided');
  ensure(tryParseReference(remote), `PluginSpec: Remote ${quoted(remote)} is not a valid repository/tag`);
  ensure(!name || tryParseReference(name), `PluginSpec: Name ${quoted(name)} is not a valid repository/tag`);
  const malformed = env.findIndex((entry) => entry.indexOf('=') < 1);
  ensure(malformed < 0, `PluginSpec: Env[${malformed}] must be NAME=value`);
}

function decode(bytes: Buffer): PluginSpec {
  try {
    return PluginSpec.decode(bytes);
  } catch {
    throw invalidArgument('PluginSpec: the payload cannot be read');
  }
}
