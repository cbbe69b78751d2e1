// Reads the files that a user names.
import { readFileSync } from 'node:fs';
import { errnoOf, messageOf } from '../../api/errors.js';
import { inputError } from './errors.js';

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
    throw inputError(`cannot read ${path}: ${reasonOf(error)}`);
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
