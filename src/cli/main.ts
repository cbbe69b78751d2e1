// swarmctl's entry point: the process's side of a run.
import type { Io } from './io.js';
import { run } from './program.js';

function guarded(stream: NodeJS.WriteStream, name: 'output' | 'errors'): NodeJS.WriteStream {
  return stream.on('error', (error: NodeJS.ErrnoException) => {
    // `swarmctl … | head` closes the pipe early, which is no failure.
    if (error.code === 'EPIPE') process.exit(0);
    if (name === 'output') process.stderr.write(`Error: cannot write the output: ${error.message}\n`);
    process.exit(1);
  });
}

export async function main(): Promise<void> {
  let stderr: NodeJS.WriteStream | undefined;
  const io: Io = {
    // Opening a stream costs time, and most commands use only one.
    get stdin() {
      return process.stdin;
    },
    stdout: guarded(process.stdout, 'output'),
    get stderr() {
      stderr ??= guarded(process.stderr, 'errors');
      return stderr;
    },
    env: process.env,
  };
  process.exitCode = await run(process.argv.slice(2), io);
  // Once all output is written, nothing is gained by letting Node take its heap apart.
  process.once('beforeExit', () => process.exit());
}
