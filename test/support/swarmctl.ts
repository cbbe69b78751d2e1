// Runs swarmctl inside the test's process, which saves the start of a program for each command.
import { Readable, Writable } from 'node:stream';
import { parse, run } from '../../src/cli/program.js';
import { shellWords } from '../../src/compose/notation/values.js';

const wordsOf = (line) => (Array.isArray(line) ? line : shellWords(line));

/** `output` fills as it runs, `stop` is Ctrl-C, and `done` gives `{ code, stdout, stderr }`. */
export function startSwarmctl(line, { env = {}, input = '', terminal = false } = {}) {
  const output = { stdout: '', stderr: '' };
  const sink = (name) => {
    const write = (chunk, _, next) => {
      output[name] += chunk;
      next();
    };
    return Object.assign(new Writable({ write }), terminal && { isTTY: true, columns: 100, rows: 30 });
  };
  const interrupt = new AbortController();
  const stdin = Readable.from([Buffer.from(input)]);
  const io = { stdin, stdout: sink('stdout'), stderr: sink('stderr'), env, signal: interrupt.signal };
  const done = run(wordsOf(line), io).then((code) => ({ code, ...output }));
  return { output, done, stop: () => interrupt.abort() };
}

export const swarmctl = (line, options = {}) => startSwarmctl(line, options).done;

/** The flags of a command line, without running it. */
export async function flagsOf(line) {
  const fail = new Writable({ write: (chunk, _, next) => next(new Error(String(chunk))) }).on('error', () => {});
  return (await parse(wordsOf(line), { stdin: Readable.from([]), stdout: fail, stderr: fail, env: {} })).flags;
}

/** swarmctl for one daemon. `ok` gives the trimmed output, and throws unless the command succeeds. */
export function swarmctlOn(daemon) {
  const aimed = (options) => ({ ...options, env: { SWARM_SOCKET: daemon().socket, ...options?.env } });
  const attempt = (line, options = {}) => swarmctl(line, aimed(options));
  const ok = async (line, options = {}) => {
    const { code, stdout, stderr } = await attempt(line, options);
    if (code !== 0) throw new Error(`swarmctl ${line} exited with ${code}: ${stderr}`);
    return stdout.trim();
  };
  return {
    attempt,
    ok,
    json: async (line, options = {}) => JSON.parse(await ok(`${line} --format json`, options)),
    start: (line, options = {}) => startSwarmctl(line, aimed(options)),
  };
}
