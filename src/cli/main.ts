// swarmctl's entry point: the process's side of a run.
import type { Io } from './io.js';
import { run } from './program.js';

export async function main(): Promise<void> {
  const { stdout, stderr, env } = process;
  for (const stream of [stdout, stderr]) {
    stream.on('error', (error: NodeJS.ErrnoException) => {
      // `swarmctl … | head` closes the pipe early, which is no failure.
      if (error.code === 'EPIPE') process.exit(0);
      if (stream === stdout) stderr.write(`Error: cannot write the output: ${error.message}\n`);
      process.exit(1);
    });
  }
  const io: Io = {
    // Opening standard input costs time, and most commands never read it.
    get stdin() {
      return process.stdin;
    },
    stdout,
    stderr,
    env,
  };
  process.exitCode = await run(process.argv.slice(2), io);
  // Once all output is written, nothing is gained by letting Node take its heap apart.
  process.once('beforeExit', () => process.exit());
}
