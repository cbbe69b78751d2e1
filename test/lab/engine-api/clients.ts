import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { attempt, run } from '../../support/commands.js';

/** The oldest and the newest docker client on PATH. */
export function dockerClients() {
  const found = process.env.PATH.split(delimiter)
    .map((folder) => join(folder, 'docker'))
    .filter(existsSync)
    .map((program) => ({ program, version: /\d+\.\d+/.exec(execFileSync(program, ['-v'], { encoding: 'utf8' }))[0] }))
    .sort((a, b) => Number.parseInt(a.version, 10) - Number.parseInt(b.version, 10));
  return found[0].version === found.at(-1).version ? [found[0]] : [found[0], found.at(-1)];
}

/** Runs a command line, split at spaces, through a host's swarmd. Arguments that hold spaces follow it. */
export function dockerOn(host, program, env = {}) {
  const base = [program, '-H', `unix://${host.starlingSocket}`, '--config', join(host.dir, 'client')];
  const argv = (line, rest) => [...base, ...line.split(' '), ...rest];
  return Object.assign((line, ...rest) => run(argv(line, rest), { env, timeout: 60_000 }), {
    argv: (line, ...rest) => argv(line, rest),
    piped: (input, line, ...rest) => run(argv(line, rest), { input, env, timeout: 60_000 }),
    try: (line, ...rest) => attempt(argv(line, rest), { env, timeout: 60_000 }),
  });
}
