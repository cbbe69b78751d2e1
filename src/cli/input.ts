// Files and standard input.
import { decodeText, readFile } from '../compose/notation/files.js';
import { CliError, Exit, usageError } from './errors.js';
import type { Io } from './io.js';

/** Nothing that swarmctl sends is near this size, so a wrong pipe is refused before it fills the memory. */
const MAX_INPUT_BYTES = 16 * 1024 * 1024;

/** Reads a file, or standard input for `-`. */
export async function readInput(io: Io, path: string): Promise<Buffer> {
  if (path !== '-') return readFile(path);
  if (io.stdin.isTTY) io.stderr.write('Reading from the terminal. End with Ctrl-D.\n');
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of io.stdin as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > MAX_INPUT_BYTES) throw usageError('standard input is longer than 16 MiB');
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** Reads a key or passphrase: from a terminal without showing it, or else the first line of standard input. */
export async function readHidden(io: Io, prompt: string): Promise<string> {
  if (!io.stdin.isTTY) return decodeText(await readInput(io, '-')).split('\n')[0] ?? '';
  return ask(io, prompt, false);
}

export async function ask(io: Io, prompt: string, echo = true): Promise<string> {
  const { createInterface } = await import('node:readline');
  const lines = createInterface({ input: io.stdin, terminal: !echo });
  io.stderr.write(prompt);
  try {
    return await new Promise((resolve, reject) => {
      lines.once('line', resolve).once('close', () => reject(new CliError('nothing was entered', Exit.Interrupted)));
    });
  } finally {
    lines.close();
    if (!echo) io.stderr.write('\n');
  }
}
