// Turns the flags of `service create` and `service update` into a spec.

import { nameOf } from '../../api/objects.js';
import { RestartPolicy, RestartPolicy_RestartCondition, ServiceSpec } from '../../api/swarmkit.js';
import { readEnvFile } from '../../compose/notation/env-file.js';
import { containerOf } from '../../compose/notation/spec.js';
import { networksOf } from '../../model/networks.js';
import { type Flag, flag } from '../command.js';
import type { Context } from '../context.js';
import { usageError } from '../errors.js';
import type { Flags } from '../flags.js';
import type { Environment } from '../io.js';
import { find, list } from '../lookup.js';
import { CONTAINER, envName, HEALTH } from './flags/container.js';
import { NETWORKING } from './flags/networking.js';
import { PLUGIN } from './flags/plugin.js';
import { ROLLOUT } from './flags/rollout.js';
import { SCHEDULING, SERVICE } from './flags/scheduling.js';
import { SECURITY } from './flags/security.js';
import { merged, type Setting } from './flags/setting.js';
import { STORAGE } from './flags/storage.js';
import { REGISTRY_AUTH_FLAG, registryAuthFor } from './registry-auth.js';

const SETTINGS: readonly Setting[] = [
  ...SERVICE,
  ...CONTAINER,
  ...HEALTH,
  ...NETWORKING,
  ...STORAGE,
  ...SCHEDULING,
  ...ROLLOUT,
  ...SECURITY,
  ...PLUGIN,
];

export function specFlags(command: 'create' | 'update'): Flag[] {
  return [
    ...SETTINGS.filter(({ only }) => only === undefined || only === command),
    { ...flag('--env-file <file>', 'add environment variables from a file'), section: 'Container' },
    { ...REGISTRY_AUTH_FLAG, section: 'Container' },
  ];
}

export function newSpec(): ServiceSpec {
  const restart = RestartPolicy.create({ condition: RestartPolicy_RestartCondition.ANY });
  return ServiceSpec.create({ annotations: {}, replicated: { replicas: 1 }, task: { restart } });
}

export function applySettings(spec: ServiceSpec, flags: Flags, env: Environment): void {
  if (flags.has('command') && flags.has('entrypoint'))
    throw usageError('give either --command or --entrypoint, not both');
  for (const setting of SETTINGS) if (flags.has(setting.name)) setting.apply(spec, flags);
  if (!['env', 'env-add', 'env-file'].some((name) => flags.has(name))) return;
  const container = containerOf(spec);
  const fromFiles = flags
    .all('env-file')
    .flatMap((file) => readEnvFile(file, (name) => env[name], true).map((entry) => entry.join('=')));
  const explicit = new Set([...(flags.has('env') ? container.env : []), ...flags.all('env-add')].map(envName));
  // As in Docker, a bare name takes its value from the caller's environment.
  container.env = merged(
    container.env,
    fromFiles.filter((entry) => !explicit.has(envName(entry))),
    envName,
  ).map((entry) => (explicit.has(entry) && env[entry] !== undefined ? `${entry}=${env[entry]}` : entry));
}

/** Applies the flags to a private copy of a spec, and looks up what they name. */
export async function buildSpec(context: Context, spec: ServiceSpec, flags: Flags): Promise<ServiceSpec> {
  const touchesNetworks = ['network', 'network-add', 'network-rm'].some((name) => flags.has(name));
  if (touchesNetworks && networksOf(spec).length > 0) {
    const names = new Map((await list(context, 'network')).map((network) => [network.id, nameOf(network)]));
    const byId = flags.all('network-rm');
    for (const each of networksOf(spec))
      if (!byId.includes(each.target)) each.target = names.get(each.target) ?? each.target;
  }
  applySettings(spec, flags, context.io.env);
  if (touchesNetworks)
    for (const each of networksOf(spec)) each.target = (await find(context, 'network', each.target)).id;
  await resolveFiles(context, spec);
  if (flags.on('with-registry-auth')) {
    const container = containerOf(spec);
    const registryAuth = registryAuthFor(container.image, context.io.env);
    if (registryAuth) container.pullOptions = { registryAuth };
    else context.notice(`Warning: there is no \`docker login\` for the registry of ${container.image}`);
  }
  return spec;
}

async function resolveFiles(context: Context, spec: ServiceSpec): Promise<void> {
  const container = spec.task?.container;
  for (const reference of container?.secrets.filter(({ secretId }) => !secretId) ?? []) {
    const secret = await find(context, 'secret', reference.secretName);
    Object.assign(reference, { secretId: secret.id, secretName: nameOf(secret) });
  }
  for (const reference of container?.configs.filter(({ configId }) => !configId) ?? []) {
    const config = await find(context, 'config', reference.configName);
    Object.assign(reference, { configId: config.id, configName: nameOf(config) });
    if (reference.runtime && container?.privileges) container.privileges.credentialSpec = { config: config.id };
  }
}
