// The one generic runtime that Docker has: a service that installs an Engine plugin.

import { invalidArgument } from '../../api/errors.js';
import { PluginSpec } from '../../api/starling.js';
import type { GenericRuntimeSpec } from '../../api/swarmkit.js';
import { ensure, quoted } from '../checks.js';
import { tryParseReference } from '../image-reference.js';
import { fatal } from './problems.js';

export function checkGenericRuntime({ kind, payload }: GenericRuntimeSpec): void {
  ensure(kind.length >= 3, 'Generic runtime: Invalid runtime name');
  ensure(!/^(container|attachment)$/i.test(kind), `Generic runtime: ${quoted(kind)} is a reserved name`);
  ensure(payload, 'Generic runtime is missing payload');
  ensure(payload.typeUrl, 'Generic runtime is missing payload type');
  ensure(payload.value.length > 0, 'Generic runtime has an empty payload');
  // The Engine API could not list such a service.
  if (kind === 'plugin') decode(payload.value);
}

export function* genericRuntimeWarnings({ kind, payload }: GenericRuntimeSpec): Generator<string> {
  if (kind !== 'plugin') {
    yield `no Docker or Starling node has the runtime ${quoted(kind)}, so they reject its tasks`;
    return;
  }
  const { name, remote, env } = decode(payload?.value ?? Buffer.alloc(0));
  if (!tryParseReference(remote)) yield fatal(`PluginSpec: Remote ${quoted(remote)} is not a valid repository/tag`);
  if (name && !tryParseReference(name)) yield fatal(`PluginSpec: Name ${quoted(name)} is not a valid repository/tag`);
  const malformed = env.findIndex((entry) => entry.indexOf('=') < 1);
  if (malformed >= 0) yield `PluginSpec: Env[${malformed}] is not NAME=value, so the plugin cannot be given it`;
}

function decode(bytes: Buffer): PluginSpec {
  try {
    return PluginSpec.decode(bytes);
  } catch {
    throw invalidArgument('PluginSpec: the payload cannot be read');
  }
}
