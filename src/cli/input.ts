// Files and standard input.
import { readFileSync } from 'node:fs';
import { errnoOf, messageOf } from '../api/errors.js';
import { CliError, Exit, usageError } from './errors.js';
import type { Io } from './io.js';

const REASONS: Readonly<Record<string, string>> = {
  ENOENT: 'no such file or directory',
  ENOTDIR: 'no such file or directory',
  EISDIR: 'it is a directory',
  EACCES: 'permission denied',
  ENOSPC: 'the disk is full',
};

export const reasonOf = (error: unknown): string => REASONS[errnoOf(error) ?? ''] ?? messageOf(error);

export function readFile(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw usageError(`cannot read ${path}: ${reasonOf(error)}`);
  }
}

/** Decodes text as editors save it: with a byte-order mark or none, in UTF-16 or Latin-1, with any line ends. */
export function decodeText(bytes: Buffer): string {
  const mark = bytes.subarray(0, 2).toString('hex');
  let text: string;
  try {
    const encoding = mark === 'fffe' ? 'utf-16le' : mark === 'feff' ? 'utf-16be' : 'utf-8';
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    text = new TextDecoder('windows-1252').decode(bytes);
  }
  return text.replace(/\r\n?/g, '\n');
}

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
