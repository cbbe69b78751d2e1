// Corrects a container's /etc/hosts, where the Engine wrote an overlay's address as `::ffff:10.0.0.2`.
import { open } from 'node:fs/promises';

/** The container can write to the file. A larger one is left as it is. */
const MAX_BYTES = 1 << 20;

/** In place, since the file is mounted into the container. */
async function editLines(path: string, edit: (line: string) => string): Promise<void> {
  const file = await open(path, 'r+');
  try {
    const { size } = await file.stat();
    if (size > MAX_BYTES) return;
    const { buffer, bytesRead } = await file.read(Buffer.alloc(size), 0, size, 0);
    const before = buffer.toString('latin1', 0, bytesRead);
    const after = before.replace(/[^\n]*\n/g, edit);
    if (after === before) return;
    await file.write(after, 0, 'latin1');
    await file.truncate(after.length);
  } finally {
    await file.close();
  }
}

export function unmapAddress(path: string, address: string): Promise<void> {
  return editLines(path, (line) => (line.startsWith(`::ffff:${address}\t`) ? line.slice('::ffff:'.length) : line));
}

/** The Engine looks for the line as it wrote it, so it would leave the corrected one behind. */
export function removeAddress(path: string, address: string): Promise<void> {
  return editLines(path, (line) => (line.startsWith(`${address}\t`) ? '' : line));
}
