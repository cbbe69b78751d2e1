// Saves the bytecode of what the programs run at their start. It suits only the Node that made it.
import { execFileSync } from 'node:child_process';
import { readdirSync, rmSync } from 'node:fs';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

const REHEARSE = fileURLToPath(new URL('rehearse.cjs', import.meta.url));
/** Together they load every bundle. */
const rehearsals = (socket) => [
  ['swarmd.js', '--version'],
  ['swarmctl.js', '--socket', socket, 'service', 'ls'],
  ['swarmctl.js', '--socket', socket, 'service', 'logs', 'web'],
];

export function saveBytecode(dist, node = process.execPath) {
  const folder = resolve(dist, 'cmd');
  for (const name of readdirSync(folder)) if (name.endsWith('.cache')) rmSync(resolve(folder, name));
  for (const [program, ...words] of rehearsals(resolve(folder, 'absent.sock'))) {
    const args = [REHEARSE, resolve(folder, program), ...words];
    execFileSync(node, args, { env: {}, stdio: 'pipe' });
  }
}
