import { readFileSync } from 'node:fs';

/** Empty if it cannot be read. For files of /proc, /run and /etc, which cost less to read than a thread's help does. */
export function readSmallFile(path: string): string {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}
