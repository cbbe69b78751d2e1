// Reads a command line, runs its command, and turns any failure into one line and an exit code.
import { CommanderError, Option, Command as Parser } from 'commander';
import { messageOf } from '../api/errors.js';
import { GLOBAL_FLAGS, isNamed, positionals, TOPICS } from './catalog.js';
import { type Command, type Flag, groupNamed } from './command.js';
import { Exit, exitCodeOf, usageError, withUpgradeHint } from './errors.js';
import { Flags } from './flags.js';
import type { Io } from './io.js';
import { printable } from './output/text.js';

const EXAMPLES = ['service create --name web --replicas 3 -p 8080:80 nginx', 'service ls --watch', 'node ls'];

export async function run(argv: readonly string[], io: Io): Promise<number> {
  try {
    if (argv[0] === '__complete') {
      await (await import('./completion.js')).complete(argv.slice(1), io);
      return Exit.Ok;
    }
    const words = argv[0] === '--version' || argv[0] === '-v' ? ['version'] : argv;
    const invocation = await parse(words, io);
    if (!invocation) return Exit.Ok;
    const { Context } = await import('./context.js');
    const context = new Context(io, invocation.flags);
    try {
      await invocation.command.run(context, invocation.args, invocation.flags);
    } finally {
      await context.close();
    }
    return context.exitCode;
  } catch (error) {
    if (io.signal?.aborted) return Exit.Interrupted;
    if (error instanceof CommanderError) return Exit.Usage;
    io.stderr.write(`Error: ${printable(withUpgradeHint(messageOf(error)))}\n`);
    return exitCodeOf(error);
  }
}

export interface Invocation {
  readonly command: Command;
  readonly args: string[];
  readonly flags: Flags;
}

/** Undefined if the line only asked for help, which has then been printed. */
export async function parse(argv: readonly string[], io: Io): Promise<Invocation | undefined> {
  const flags = new Flags();
  let invocation: Invocation | undefined;

  function declare(parser: Parser, command: Command, globals = GLOBAL_FLAGS): void {
    if (command.args) parser.arguments(command.args);
    addFlags(parser, [...(command.flags ?? []), ...globals], flags);
    addExamples(parser, command.examples);
    parser.passThroughOptions(command.flagsFirst ?? false).action(() => {
      invocation = { command, args: parser.args, flags };
    });
  }

  function groupOf(parser: Parser, word: string, commands: readonly Command[]): Parser {
    const known = parser.commands.find((each) => each.name() === word);
    if (known) return known;
    const members = groupNamed(commands, word);
    const group = parser.command(word).description(`Has the commands ${members.map(({ name }) => name).join(', ')}`);
    addFlags(group, GLOBAL_FLAGS, flags);
    addExamples(
      group,
      members.flatMap(({ examples }) => examples.slice(0, 1)),
    );
    return group;
  }

  const root = new Parser('swarmctl')
    .description('Control a Starling cluster')
    .enablePositionalOptions()
    .exitOverride()
    .helpOption('-h, --help', 'show this help')
    .configureOutput({
      writeOut: (text) => io.stdout.write(text),
      writeErr: (text) => io.stderr.write(text),
      outputError: (text, write) => write(`Error: ${oneLine(text)}\n`),
      getOutHelpWidth: () => io.stdout.columns || 120,
    });
  addFlags(root, GLOBAL_FLAGS, flags);
  addExamples(root, EXAMPLES);

  const named = positionals(argv, GLOBAL_FLAGS).find((word) => word !== 'help');
  const chosen = TOPICS.filter((topic) => isNamed(topic, named));
  // Only the root's help and its suggestions need the other topics.
  const alone = chosen.length > 0 && !argv.some((word) => /^(-\w*h|--help)/.test(word));
  for (const topic of alone ? chosen : TOPICS) {
    const parser = root.command(topic.name).description(topic.summary);
    parser.aliases(topic.aliases ?? []);
    if (!chosen.includes(topic)) continue;
    const content = await topic.load();
    if ('run' in content) {
      declare(parser, content);
      continue;
    }
    addFlags(parser, GLOBAL_FLAGS, flags);
    addExamples(parser, content.flatMap(({ examples }) => examples.slice(0, 1)).slice(0, 4));
    for (const command of content) {
      const [first = '', second] = command.name.split(' ');
      const parent = second ? groupOf(parser, first, content) : parser;
      const child = parent.command(second ?? first).description(command.summary);
      child.aliases(command.aliases ?? []);
      // To declare a command's flags takes time, and the list of commands shows only that it has some.
      if (argv.some((word) => word === child.name() || isNamed(command, word))) declare(child, command);
      else declare(child, { ...command, flags: [] }, GLOBAL_FLAGS.slice(0, 1));
    }
  }

  try {
    await root.parseAsync(argv, { from: 'user' });
  } catch (error) {
    if (!(error instanceof CommanderError && error.exitCode === 0)) throw error;
  }
  return invocation;
}

function oneLine(message: string): string {
  const text = message.trimEnd().replace(/^error: /, '');
  return printable(text.replace(/\n\(Did you mean (.*)\)$/, '. Did you mean $1'));
}

function addExamples(parser: Parser, examples: readonly string[]): void {
  const lines = examples.map((line) => `  ${line.includes('swarmctl ') ? '' : 'swarmctl '}${line}`);
  parser.addHelpText('after', `\nExamples:\n${lines.join('\n')}`);
}

function addFlags(parser: Parser, declared: readonly Flag[], flags: Flags): void {
  for (const flag of declared) {
    const record = (value: string): void => {
      if (flag.choices && !flag.choices.includes(value.toLowerCase())) {
        throw usageError(`invalid value "${value}" for --${flag.name}: expected ${flag.choices.join(', ')}`);
      }
      flags.add(flag.name, flag.choices ? value.toLowerCase() : value);
    };
    const add = (option: Option, fixed?: string): void => {
      // To commander `--no-resolve` would be the opposite of a `--resolve`.
      option.negate = false;
      parser.addOption(option).on(`option:${option.name()}`, (value?: string) => record(fixed ?? value ?? 'true'));
    };
    const value = flag.value ? ` <${flag.value}>` : '';
    const shown = new Option(`${flag.short ? `-${flag.short}, ` : ''}--${flag.name}${value}`, helpOf(flag));
    add(flag.section ? shown.helpGroup(`${flag.section}:`) : shown);
    for (const alias of flag.aliases ?? []) add(new Option(`--${alias}${value}`).hideHelp());
    if (flag.value) continue;
    // Scripts for Go programs write `--autolock=false`, which commander does not read by itself.
    for (const name of [flag.name, ...(flag.aliases ?? [])]) {
      for (const state of ['true', 'false']) add(new Option(`--${name}=${state}`).hideHelp(), state);
    }
  }
}

export function helpOf({ help, choices, aliases }: Flag): string {
  const names = aliases?.map((alias) => `--${alias}`).join(', ');
  return `${help}${choices ? `: ${choices.join(', ')}` : ''}${names ? ` (also ${names})` : ''}`;
}
