import { asText, commaList, oneOf } from '../../compose/notation/values.js';
import type { Stack } from '../../compose/stack.js';
import type { PlanOptions } from '../../stacks/plan.js';
import { type Command, type Flag, flag } from '../command.js';
import type { Context } from '../context.js';
import { usageError } from '../errors.js';
import { readInput } from '../input.js';
import { FORMAT_FLAG, printJson } from '../listing.js';
import { toJson } from '../output/json.js';
import { plural } from '../output/units.js';
import { showProgress, WAIT_FLAGS, waitingFrom } from '../service/progress.js';
import { REGISTRY_AUTH_FLAG, registryAuthFor } from '../service/registry-auth.js';
import { loginHintOf, RESOLVE_FLAGS, resolveModeOf } from '../service/resolve-image.js';
import { ls, ps, services } from './listings.js';
import { removeStack } from './remove.js';

const FILE_FLAGS: readonly Flag[] = [
  flag(
    '-c, --compose-file <file>',
    'a Compose file, or - for standard input. Later ones override (default: compose.yaml)',
  ),
  flag('--env-file <file>', 'variables for the file (default: .env beside the first)'),
  flag(
    '--env-file-format <format>',
    "read each service's env_file as compose does, or raw as docker stack deploy does",
  ),
  flag('--profile <profile>', 'also take the services of this profile (default: $COMPOSE_PROFILES)'),
  flag('--ignore-unsupported', 'go on without the keys that cannot be honoured'),
];

const PLAN_FLAGS: readonly Flag[] = [
  ...FILE_FLAGS,
  flag('--build', "build each `build:` section on this machine's Engine, for the cluster to keep with no registry"),
  flag('--prune', 'remove services that are no longer in the file'),
  REGISTRY_AUTH_FLAG,
  ...RESOLVE_FLAGS,
];

async function load(context: Context, name: string | undefined): Promise<Stack> {
  const { flags, io } = context;
  const files = flags.list('compose-file', asText, commaList);
  const warnings = new Set<string>();
  const { readStack } = await import('../../compose/stack.js');
  const stack = readStack({
    name,
    files,
    stdin: files.includes('-') ? await readInput(io, '-') : undefined,
    envFiles: flags.all('env-file'),
    envFileFormat: flags.parsed('env-file-format', oneOf({ compose: 'compose', raw: 'raw' } as const)),
    profiles: flags.list('profile', asText, commaList),
    env: io.env,
    warn: (message) => warnings.add(message),
  });
  const refused = stack.unsupported.length > 0 && !flags.on('ignore-unsupported');
  for (const message of warnings) context.notice(`Warning: ${message}`);
  for (const message of stack.unsupported) context.notice(`${refused ? 'Error' : 'Warning'}: ${message}`);
  if (refused)
    throw usageError(
      `${plural(stack.unsupported.length, 'key')} cannot be honoured: change the file, or give --ignore-unsupported`,
    );
  return stack;
}

async function loadWithImages(context: Context, name: string | undefined, dryRun: boolean): Promise<Stack> {
  const [stack, { withClusterImages }] = await Promise.all([load(context, name), import('./build.js')]);
  return withClusterImages(context, stack, { dryRun });
}

function planOptionsOf({ flags, io }: Context): PlanOptions {
  return {
    prune: flags.on('prune'),
    resolve: resolveModeOf(flags),
    loginHint: loginHintOf(flags),
    registryAuthFor: flags.on('with-registry-auth') ? (image) => registryAuthFor(image, io.env) : undefined,
  };
}

export const commands: readonly Command[] = [
  {
    name: 'deploy',
    aliases: ['up'],
    args: '[stack]',
    summary: 'Create or update a stack from Compose files',
    examples: [
      'stack deploy -c compose.yaml shop',
      'stack deploy --build shop',
      'stack deploy -c compose.yaml -c production.yaml --prune --timeout 5m shop',
    ],
    flags: [...PLAN_FLAGS, ...WAIT_FLAGS],
    async run(context, [name], flags) {
      const waiting = waitingFrom(context, flags);
      const [{ planStack }, { deploy }] = await Promise.all([
        import('../../stacks/plan.js'),
        import('../../stacks/deploy.js'),
      ]);
      await showProgress(
        context,
        await deploy(
          context,
          await planStack(context, await loadWithImages(context, name, false), planOptionsOf(context)),
        ),
        waiting,
      );
    },
  },
  {
    name: 'diff',
    args: '[stack]',
    summary: 'Show what a deployment would change, and which tasks would restart',
    examples: ['stack diff -c compose.yaml shop'],
    flags: [...PLAN_FLAGS, flag('--exit-code', 'exit with 1 if there are changes'), FORMAT_FLAG],
    async run(context, [name]) {
      const [{ planStack }, { showDiff }] = await Promise.all([import('../../stacks/plan.js'), import('./diff.js')]);
      await showDiff(
        context,
        await planStack(context, await loadWithImages(context, name, true), planOptionsOf(context)),
      );
    },
  },
  ls,
  ps,
  services,
  {
    name: 'config',
    args: '[stack]',
    summary: 'Check Compose files, and print the specs that they describe as JSON. It needs no cluster',
    examples: ['stack config -c compose.yaml shop'],
    flags: FILE_FLAGS,
    async run(context, [name]) {
      const stack = await load(context, name);
      const specs = (kind: string, resources: readonly { name: string; spec?: object }[]): unknown[] =>
        resources.map(({ name: external, spec }) =>
          spec ? toJson(kind === 'secret' ? { ...spec, data: undefined } : spec, [kind, 'spec']) : { external },
        );
      printJson(context, {
        services: specs('service', stack.services),
        networks: specs('network', stack.networks),
        secrets: specs('secret', stack.secrets),
        configs: specs('config', stack.configs),
      });
    },
  },
  {
    name: 'remove',
    aliases: ['rm', 'down'],
    args: '<stack...>',
    summary: "Remove a stack's services, secrets, configs and networks. Volumes stay",
    examples: ['stack rm shop'],
    flags: [flag('-d, --detach', 'do not wait for its tasks to stop')],
    run: (context, args) => context.forEach(args, (name) => removeStack(context, name)),
  },
];
