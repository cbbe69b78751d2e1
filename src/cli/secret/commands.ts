// Secrets and configs, which differ in little but whether their content can be read back.

import { equal } from '../../api/equal.js';
import { labelsOf, nameOf } from '../../api/objects.js';
import { Annotations, type Config, ConfigSpec, type Driver, type Secret, SecretSpec } from '../../api/swarmkit.js';
import { toMillis } from '../../api/time.js';
import { loosePair, pairList } from '../../compose/notation/values.js';
import { type Command, flag } from '../command.js';
import type { Context } from '../context.js';
import { CliError, usageError } from '../errors.js';
import type { Flags } from '../flags.js';
import { readInput } from '../input.js';
import { editLabels, LABEL_EDIT_FLAGS, LABEL_FLAG } from '../labels.js';
import { commonFilters, inspection, listing } from '../listing.js';
import { change, find, list } from '../lookup.js';
import { toJson } from '../output/json.js';
import { details, mapDetails, section } from '../output/layout.js';
import type { Line } from '../output/text.js';
import { ago, timeText } from '../output/units.js';
import { rotateCommand } from './rotate.js';

type Kind = 'secret' | 'config';
type Stored = Secret | Config;

const driverOf = (object: Stored): Driver | undefined => (object as Secret).spec?.driver;

function driverFrom(flags: Flags, name: string, optionsFlag: string): Driver | undefined {
  const driver = flags.text(name);
  if (!driver && flags.has(optionsFlag)) throw usageError(`--${optionsFlag} needs --${name}`);
  return driver
    ? { name: driver, options: Object.fromEntries(flags.list(optionsFlag, loosePair, pairList)) }
    : undefined;
}

function create(kind: Kind): Command {
  const driverFlags = [
    flag('-d, --driver <plugin>', 'fetch the value from this plugin whenever a task needs it'),
    flag('--driver-opt <key=value>', 'an option for that plugin'),
  ];
  return {
    name: 'create',
    args: '<name> [file]',
    summary: `Create a ${kind} from a file or standard input`,
    examples:
      kind === 'secret'
        ? ['secret create tls-key ./server.key', 'openssl rand -hex 16 | swarmctl secret create db-password']
        : ['config create site ./site.conf', 'config create --template-driver golang site - < site.conf.tmpl'],
    flags: [
      flag('-f, --file <file>', 'read it from this file'),
      LABEL_FLAG,
      flag('--template-driver <driver>', 'expand its placeholders for each task', { choices: ['golang'] }),
      ...(kind === 'secret' ? driverFlags : []),
    ],
    async run(context, [name, argument], flags) {
      if (argument !== undefined && flags.has('file'))
        throw usageError('give the file once, as an argument or with --file');
      const file = argument ?? flags.text('file');
      const driver = driverFrom(flags, 'driver', 'driver-opt');
      if (driver && file !== undefined) throw usageError('a secret with a --driver has no file');
      const template = flags.text('template-driver');
      const fields = {
        annotations: { name, labels: editLabels({}, flags) },
        templating: template ? { name: template } : undefined,
        data: driver ? undefined : await readInput(context.io, file ?? '-'),
      };
      const { control } = context;
      const created =
        kind === 'secret'
          ? (await control.createSecret({ spec: SecretSpec.create({ ...fields, driver }) })).secret
          : (await control.createConfig({ spec: ConfigSpec.create(fields) })).config;
      context.print(created?.id ?? '');
    },
  };
}

function ls(kind: Kind): Command {
  return listing<Stored>({
    name: 'ls',
    aliases: ['list'],
    summary: `List ${kind}s, the newest first`,
    examples: [`${kind} ls`, `${kind} ls --filter label=team=web`],
    header: kind === 'secret' ? ['ID', 'Name', 'Driver', 'Created'] : ['ID', 'Name', 'Created'],
    gap: 4,
    watches: [kind],
    filters: commonFilters((object: Stored) => object),
    read: async (context) =>
      (await list(context, kind)).sort((a, b) => toMillis(b.meta?.createdAt) - toMillis(a.meta?.createdAt)),
    id: ({ id }) => id,
    cells: (object) => [
      object.id,
      nameOf(object),
      ...(kind === 'secret' ? [driverOf(object)?.name ?? ''] : []),
      ago(object.meta?.createdAt),
    ],
    json: (object) => toJson(object, [kind]),
  });
}

async function page(_: Context, object: Stored): Promise<Line[]> {
  const data = object.spec?.data.toString() ?? '';
  return [
    ...details([
      ['ID', object.id],
      ['Name', nameOf(object)],
      ...section('Labels', mapDetails(labelsOf(object), '  ')),
      ['Driver', driverOf(object)?.name],
      ['Templating', object.spec?.templating?.name],
      ['Created', timeText(object.meta?.createdAt)],
    ]),
    ...(data ? ['Payload:', '', ...data.replaceAll('\t', '    ').trimEnd().split(/\r?\n/)] : []),
  ];
}

function update(kind: Kind): Command {
  return {
    name: 'update',
    args: `<${kind}>`,
    summary: `Change a ${kind}'s labels`,
    examples: [`${kind} update site --label-add team=web`],
    flags: LABEL_EDIT_FLAGS,
    run: (context, [reference = ''], flags) =>
      change(context, kind, reference, async (object) => {
        const labels = editLabels(labelsOf(object), flags);
        if (equal(labels, labelsOf(object))) throw new CliError('no changes detected');
        const { id, meta } = object;
        const fields = { ...object.spec, annotations: Annotations.create({ ...object.spec?.annotations, labels }) };
        const { control } = context;
        if (kind === 'secret')
          await control.updateSecret({ secretId: id, secretVersion: meta?.version, spec: SecretSpec.create(fields) });
        else
          await control.updateConfig({ configId: id, configVersion: meta?.version, spec: ConfigSpec.create(fields) });
        context.print(id);
      }),
  };
}

function remove(kind: Kind): Command {
  return {
    name: 'remove',
    aliases: ['rm'],
    args: `<${kind}...>`,
    summary: `Remove a ${kind} that no service uses`,
    examples: [`${kind} rm site`],
    run: (context, args) =>
      context.forEach(args, async (reference) => {
        const { id } = await find(context, kind, reference);
        if (kind === 'secret') await context.control.removeSecret({ secretId: id });
        else await context.control.removeConfig({ configId: id });
        context.print(id);
      }),
  };
}

const commandsOf = (kind: Kind): Command[] => [
  create(kind),
  ls(kind),
  inspection({ kind, examples: [`${kind} inspect site`], page }),
  update(kind),
  rotateCommand(kind),
  remove(kind),
];

export const secretCommands: readonly Command[] = commandsOf('secret');
export const configCommands: readonly Command[] = commandsOf('config');
