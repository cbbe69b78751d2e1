// swarmd's command line.
import { setFlagsFromString } from 'node:v8';
import { Command } from 'commander';
import { ApiError, messageOf } from '../api/errors.js';
import { packageVersion } from '../runtime/package.js';
import { addSettingFlags } from './config/flags.js';
import { heapFlags } from './heap-flags.js';

export const EXAMPLES = `
Examples:
  swarmd demo                                    try a cluster of three on this machine
  swarmd -d /var/lib/starling                    found a cluster, or resume it
  swarmd -d /var/lib/starling --join-addr 192.0.2.1:4242 --join-token SWMTKN-1-…
  swarmd -d /var/lib/starling --standby --listen-engine-api unix:///run/starling.sock`;

export function program(): Command {
  const command = new Command('swarmd')
    .description('Run one node of a Starling cluster. With no join address it founds one; on its old state it resumes.')
    .version(`swarmd ${packageVersion()}`, '-v, --version')
    .enablePositionalOptions()
    .helpCommand(false)
    .addHelpText('after', EXAMPLES);
  const given = addSettingFlags(command);
  command.action(async () => {
    if (!given().validate) {
      const { runDaemon } = await import('./daemon.js');
      // Only now, since Node takes no bytecode of its own modules once a flag has changed.
      for (const flag of heapFlags(process.versions.v8)) setFlagsFromString(flag);
      return runDaemon(given());
    }
    (await import('./validate.js')).validate(given());
    process.stdout.write('configuration OK\n');
  });
  command
    .command('demo')
    .description('run three managers and an example service on this machine, without root or Docker')
    .option('--port <port>', 'where the example service answers', '8080')
    .action(async ({ port }: { port: string }) => (await import('./demo/demo.js')).runDemo(port));
  return command;
}

/** Returns the exit code. */
export async function swarmd(argv: readonly string[]): Promise<number> {
  try {
    await program().parseAsync(argv);
    return 0;
  } catch (error) {
    const unexpected = error instanceof Error && !(error instanceof ApiError) && error.name !== 'Error';
    process.stderr.write(`swarmd: ${unexpected ? error.stack : messageOf(error)}\n`);
    return 1;
  }
}
